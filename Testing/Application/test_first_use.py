"""The scenario of a first use, in a start of its own, so that no setting is left from another."""

import shutil

from library_server import publish, serving


def test_from_empty_settings_to_a_named_overlay_and_the_next_patient(application, data, tmp_path):
    for kind in ("images", "labels"):
        (tmp_path / "library" / kind).mkdir(parents=True)
        for path in sorted((data / "hippocampus" / "atlases" / kind).iterdir())[:3]:
            shutil.copy(path, tmp_path / "library" / kind)
    with serving(tmp_path / "served") as server:
        catalogue = publish(tmp_path / "library", tmp_path / "served", server.url)
        outcome = application(["first_use"], ATLASFUSION_CATALOGUE=catalogue)
    assert not any(outcome.values()), "\n".join(outcome.values())
    assert len(outcome) > 1 and len(server.requests) == 1
