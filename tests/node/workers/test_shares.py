"""Dividing a host among its workers, and putting their charts together again."""

import os

import pytest

from tao.model.errors import SetupError
from tao.model.limits import MIB
from tao.node.monitoring.history import Moment
from tao.node.workers.shares import count_workers, divide, usable_cores
from tao.node.workers.site import combine_histories
from tao.settings import Settings, load_settings


def test_each_worker_gets_a_port_a_file_and_a_share_of_the_memory():
    host = load_settings(
        workers="3", listen="[::]:9090", advertise="h:7000", cache_size="3GiB", cache_file="/c", zone="a"
    )
    shares = divide(host, count_workers(host, cores=64))
    assert [(each.listen, each.advertise, each.cache_file) for each in shares] == [
        (f"[::]:{9090 + n}", f"h:{7000 + n}", f"/c.{n}") for n in range(3)
    ]
    assert {(each.cache_size, each.zone, each.workers) for each in shares} == {(1024 * MIB, "a", None)}
    assert sum(each.max_buffered for each in shares) <= host.max_buffered
    assert Settings(**shares[1].model_dump(mode="json")).model_dump() == shares[1].model_dump()


@pytest.mark.parametrize(("cores", "cache", "count"), [(8, "1GiB", 8), (64, "1GiB", 16), (8, "1MiB", 1)])
def test_auto_is_a_worker_for_each_core_that_has_a_cache_worth_having(cores, cache, count):
    assert count_workers(load_settings(workers="auto", cache_size=cache), cores) == count


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000"}, 16),
        ({"cpu.max": "250000 100000"}, 3),
        ({"system.slice/cpu.max": "400000 100000", "system.slice/tao.service/cpu.max": "max 100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_a_control_groups_quota_limits_the_cores(files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    own = {"proc/self/cgroup": "0::/system.slice/tao.service"}
    for name, text in (own | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert usable_cores(tmp_path) == cores


@pytest.mark.parametrize(
    ("given", "message"),
    [
        *(
            ({"workers": each}, "auto, or a number from 1 to 256")
            for each in ("0", "257", "all", "1.5", True)
        ),
        ({"listen": "h:65534"}, "no room for 4 consecutive ports"),
        ({"advertise": "h:65535"}, "--advertise h:65535 leaves no room"),
        ({"listen": "h:0", "advertise": "h:9090"}, "not on port 0"),
        ({"http": "127.0.0.1:9092"}, "among the workers' addresses, which run to 127.0.0.1:9093"),
        ({"cache_size": 3}, "cannot be shared by 4 workers"),
    ],
)
def test_what_cannot_be_divided_is_refused(given, message):
    with pytest.raises(SetupError, match=message):
        divide(load_settings(**{"workers": 4} | given), 4)


def test_charts_add_up_rates_and_show_the_worst_latency():
    def history(times, calls, p99_s, hit_rate):
        idle = Moment(*[None] * len(Moment._fields))._replace(errors_per_s=1, cache_fill=0.5)
        return [idle._replace(at_s=at_s, calls_per_s=calls, p99_s=p99_s, hit_rate=hit_rate) for at_s in times]

    long, restarted = history([0, 2, 4, 6, 8], 300, 0.001, 1.0), history([7.1, 9.2], 100, 0.5, 0.0)
    moments = combine_histories([restarted, long, history([0.9, 3, 5.1, 7.2], 0, None, None), []])
    assert [each.calls_per_s for each in moments] == [300, 300, 300, 400, 400]
    assert (moments[0].p99_s, moments[0].hit_rate, moments[0].errors_per_s) == (0.001, 1, 2)
    assert (moments[-1].p99_s, moments[-1].hit_rate, moments[-1].cache_fill) == (0.5, 0.75, 0.5)
    assert combine_histories([[], []]) == []
