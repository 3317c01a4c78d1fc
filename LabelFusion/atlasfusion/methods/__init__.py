"""The methods: images and libraries in, results out."""
