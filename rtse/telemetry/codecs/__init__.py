"""The field's own formats, from bytes to readings. They open no sockets."""
