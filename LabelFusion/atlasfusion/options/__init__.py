"""Every option, declared once. Flags, CLI modules, panels and the reference page are made from these."""
