import numpy as np
import SimpleITK as sitk

import atlasfusion
from atlasfusion.commands.main import main
from atlasfusion.phantom import phantom
from support import array, image


def rescans(seed, count):
    scan = phantom(seed, spacing=4)[0]
    return [
        image(array(scan) + np.random.default_rng(k).normal(0, 15, array(scan).shape), like=scan) for k in range(count)
    ]


def test_the_large_group_comes_first_unless_it_is_traced_already(tmp_path, capsys):
    for group, seed, count in (("lone", 1, 1), ("many", 2, 4), ("some", 3, 2)):
        for k, scan in enumerate(rescans(seed, count)):
            sitk.WriteImage(scan, tmp_path / f"{group}{k}.nii.gz")
    ranked = atlasfusion.suggest(tmp_path, atlases=[phantom(2, spacing=4)]).tables["suggestions"].column("scan")
    assert ranked[0][:4] == "some"
    (tmp_path / "broken.nii.gz").write_text("broken")
    assert main(["suggest", str(tmp_path), "--output", str(tmp_path / "out")]) == 1
    assert "1     many" in capsys.readouterr().out and (tmp_path / "out/suggestions.csv").exists()
    ranked = atlasfusion.review(tmp_path / "out").tables["suggestions"].column("scan")
    assert [name[:4] for name in ranked[:2]] == ["many", "some"] and len(ranked) == 7
