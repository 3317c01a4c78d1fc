"""`atlasfusion ants` and antsJointFusion, given the same flags and hippocampus files: how their outputs differ."""

import SimpleITK as sitk
from common import ants, images, library, run_parts, table
from fusion_alone import write_registered

from atlasfusion.commands.main import main

OUTPUTS = "[{0}/labels.nii.gz,{0}/intensity%d.nii.gz,{0}/posterior%02d.nii.gz,{0}/weights%d.nii.gz]"


def read(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def same_flags(folder, _):
    target, pairs, mask = write_registered(
        images("hippocampus", "targets")[0], library("hippocampus", "atlases", first=4), folder
    )
    for path in [target, *(image for image, _ in pairs)]:  # ANTs needs intensities in the hundreds
        sitk.WriteImage(sitk.ReadImage(path) * 500, path)
        sitk.WriteImage(sitk.GradientMagnitude(sitk.ReadImage(path)), f"{path}.edges.nii.gz")
    files = [("-t", target), *(("-g", image) for image, _ in pairs)]
    one = [word for flag, path in files for word in (flag, str(path))]
    two = [word for flag, path in files for word in (flag, f"[{path},{path}.edges.nii.gz]")]
    common = ["-d", "3", "-x", str(mask)] + [word for _, path in pairs for word in ("-l", str(path))]
    rows = []
    for number, (name, flags) in enumerate(
        {
            "defaults": one,
            "`-p 2x1x1 -s 1x2x0 -a 0.3 -b 1`": [*one, "-p", "2x1x1", "-s", "1x2x0", "-a", "0.3", "-b", "1"],
            "`-c 1 -s 1`": [*one, "-c", "1", "-s", "1"],
            "`-m MSQ -s 1`": [*one, "-m", "MSQ", "-s", "1"],
            "`-e`, `-s 1`": [*one, "-e", f"2[{pairs[0][1]}]", "-s", "1"],
            "two modalities, `-s 1`": [*two, "-s", "1"],
        }.items()
    ):
        mine, theirs = folder / f"ours{number}", folder / f"theirs{number}"
        theirs.mkdir()
        assert main(["ants", "--threads", "1", *common, *flags, "-o", OUTPUTS.format(mine)]) == 0
        assert ants("command", 1, words=[*common, *flags, "-o", OUTPUTS.format(theirs)]) == 0
        names = sorted(path.name for path in theirs.iterdir())
        assert names == sorted(path.name for path in mine.glob("[!.]*"))
        a, b = read(mine / "labels.nii.gz"), read(theirs / "labels.nii.gz")
        assert a.dtype == b.dtype
        dice = 2 * ((a == b) & (a > 0)).sum() / ((a > 0).sum() + (b > 0).sum())
        rows.append([name, f"{dice:.3f}"])
    table("in place of ANTs", ["flags", "Dice between their labels"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [same_flags])
