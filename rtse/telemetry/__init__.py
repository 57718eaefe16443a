"""Points tables, frames, and their alignment into windows."""
