"""The LabelFusion module's logic and panel, and what all AtlasFusion modules share."""
