"""What is wrong with a window: lying meters, wrong statuses and wrong taps."""
