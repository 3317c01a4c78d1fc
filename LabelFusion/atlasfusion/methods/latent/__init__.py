"""Segmenting a cohort with a latent atlas."""
