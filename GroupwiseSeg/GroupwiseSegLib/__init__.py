"""The GroupwiseSeg module's logic and panel."""
