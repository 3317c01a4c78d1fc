"""The papers behind each method and program."""

CITATIONS = {
    "joint": "Wang H, Suh JW, Das SR, Pluta JB, Craige C, Yushkevich PA. Multi-atlas segmentation with joint "
    "label fusion. IEEE TPAMI, 2013.",
    "weighted": "Artaechevarria X, Muñoz-Barrutia A, Ortiz-de-Solórzano C. Combination strategies in multi-atlas "
    "image segmentation: application to brain MR data. IEEE TMI, 2009.",
    "vote": "Rohlfing T, Brandt R, Menzel R, Maurer CR. Evaluation of atlas selection strategies for atlas-based "
    "image segmentation with application to confocal microscopy images of bee brains. NeuroImage, 2004.",
    "staple": "Warfield SK, Zou KH, Wells WM. Simultaneous truth and performance level estimation (STAPLE). "
    "IEEE TMI, 2004.",
    "shape": "Rohlfing T, Maurer CR. Shape-based averaging for combination of multiple segmentations. MICCAI, 2005.",
    "groupwise": "Wang H, Yushkevich PA. Groupwise segmentation with multi-atlas joint label fusion. MICCAI, 2013.",
    "latent": "Riklin Raviv T, Van Leemput K, Wells WM, Golland P. Joint segmentation of image ensembles via latent "
    "atlases. MICCAI, 2009.",
    "longitudinal": "Huo Y, Resnick SM, Landman BA. 4D multi-atlas label fusion using longitudinal images. 2017.",
    "correction": "Wang H, Das SR, Suh JW, Altinay M, Pluta J, Craige C, Avants B, Yushkevich PA. A learning-based "
    "wrapper method to correct systematic errors in automatic image segmentation. NeuroImage, 2011.",
    "network": "Ronneberger O, Fischer P, Brox T. U-Net: convolutional networks for biomedical image segmentation. "
    "MICCAI, 2015.",
    "raters": "Wang H, Yushkevich PA. Guiding automatic segmentation with multiple manual segmentations. MICCAI, 2012.",
    "greedy": "Registration: greedy, by Yushkevich PA and colleagues, https://github.com/pyushkevich/greedy.",
    "simpleitk": "Registration: SimpleITK, https://simpleitk.org.",
}
