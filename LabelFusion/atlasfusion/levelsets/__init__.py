"""Segmentation by level sets with a latent atlas."""
