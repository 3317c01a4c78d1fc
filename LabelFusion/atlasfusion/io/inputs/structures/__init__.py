"""Which structure each segment is: by its code, name or colour; and which of them are picked."""
