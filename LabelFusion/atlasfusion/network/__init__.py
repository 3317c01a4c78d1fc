"""A small U-Net that learns from the library alone, and votes beside the fusion. Nothing else imports torch."""
