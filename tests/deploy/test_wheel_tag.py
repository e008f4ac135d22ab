"""The wheel's platform tag, against the tags that pip accepts."""

from types import SimpleNamespace

import pytest
from packaging import tags

import hatch_build


@pytest.mark.parametrize(
    ("release", "target", "machine", "expected"),
    [
        ("14.5", "", "arm64", "macosx_14_0_arm64"),
        ("15.1.1", "11", "arm64", "macosx_11_0_arm64"),
        ("14.5", "10.9", "arm64", "macosx_11_0_arm64"),
        ("13.6", "12.3", "x86_64", "macosx_12_0_x86_64"),
        ("10.15.7", "", "x86_64", "macosx_10_15_x86_64"),
    ],
)
def test_a_mac_installs_the_wheel_that_it_built(monkeypatch, release, target, machine, expected):
    mac = SimpleNamespace(mac_ver=lambda: (release, (), machine), machine=lambda: machine)
    monkeypatch.setattr(hatch_build, "platform", mac)
    monkeypatch.setattr(hatch_build, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setenv("MACOSX_DEPLOYMENT_TARGET", target)
    assert hatch_build.platform_tag() == expected
    assert expected in tags.mac_platforms(tuple(map(int, release.split(".")[:2])), machine)
