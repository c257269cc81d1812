import os

import pytest

from pylops_pdmm._engine.machine.cores import cpu_quota

V1 = {"cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("group", "kind", "root", "files", "expected"),
    [
        ("0::/a/b", "cgroup2", "/", {"a/b/cpu.max": "max 1000", "a/cpu.max": "6500 1000"}, 7),
        ("0::/a/b", "cgroup2", "/", {"a/b/cpu.max": "3000 1000", "cpu.max": "9000 1000"}, 3),
        ("0::/", "cgroup2", "/", {"cpu.max": "max 1000"}, os.cpu_count()),
        ("3:cpu,cpuacct:/box/1", "cgroup", "/box/1", V1 | {"cpu.cfs_quota_us": "500000\n"}, 5),
        ("3:cpu:/elsewhere", "cgroup", "/box", V1 | {"cpu.cfs_quota_us": "50000\n"}, 1),
        ("3:cpu:/", "cgroup", "/", V1 | {"cpu.cfs_quota_us": "-1\n"}, os.cpu_count()),
        ("3:cpuset:/", "cgroup", "/", V1 | {"cpu.cfs_quota_us": "700000\n"}, os.cpu_count()),
    ],
)
def test_the_quota_is_the_least_of_all_enclosing_groups(
    tmp_path, group, kind, root, files, expected
):
    for name, text in files.items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / name).write_text(text)
    (tmp_path / "groups").write_text(group + "\n")
    (tmp_path / "mounts").write_text(f"33 32 0:30 {root} {tmp_path}/tree rw - {kind} none rw\n")
    assert cpu_quota(tmp_path / "groups", tmp_path / "mounts") == expected


def test_without_control_groups_every_core_counts(tmp_path):
    assert cpu_quota(tmp_path / "none", tmp_path / "none") == os.cpu_count()
