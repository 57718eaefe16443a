import subprocess
import sys
import tomllib

import msgspec
import pytest

import rtse
from rtse.site import SiteSettings, load_site
from rtse_sim.field import Field
from rtse_sim.scenario import read_scenario
from tests.networks import ROOT
from tests.sites import starter_site


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seconds", "second", r"site.toml:10: unknown key 'second'. Did you mean 'seconds'"),
        ("[mqtt]", "[mqqt]", r"site.toml:5: unknown key 'mqqt'. Did you mean 'mqtt'"),
        ("9464", '"9464"', r"site.toml:13: port = '9464' is not allowed"),
        ("1.0", "0", r"site.toml:10: seconds = 0 is not allowed"),
        ('"points.csv"', "points.csv", r"site.toml:3: not valid TOML"),
        ('points = "points.csv"', "", "the key 'points' is missing"),
        ('"points.csv"', '"absent.csv"', "absent.csv: cannot be read"),
        ('name = "traps"', 'name = "a/#"', "MQTT topic"),
    ],
)
def test_a_faulty_site_file(tmp_path, old, new, message):
    with pytest.raises(rtse.InputError, match=message):
        load_site(starter_site("traps.m", tmp_path, (old, new)))


def test_the_example_site_shows_every_key_at_its_default():
    text = (ROOT / "config" / "site.toml").read_text()
    settings = load_site(ROOT / "config" / "site.toml").settings
    assert settings == SiteSettings(settings.name, settings.network, settings.points)
    for table, keys in msgspec.to_builtins(settings).items():
        for key in keys if isinstance(keys, dict) else ():
            assert key in tomllib.loads(text)[table] or f"# {key} = " in text


def test_the_example_scenario_plays_on_the_example_site():
    field = Field(load_site(ROOT / "config" / "site.toml"), read_scenario(ROOT / "config" / "scenario.toml"))
    assert sum(len(tick.happenings) for tick in field.ticks(0, 60)) == 7


def test_a_site_has_its_kernels_loaded_before_it_goes_live():
    script = """
from rtse.service.runner import prepared_pipeline
from rtse.site import load_site
from rtse_sim.scenario import Event
from rtse_sim.show import DEMO
from tests.sites import played
import numba, sys

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("rtse.")]
    kernels = {k for each in modules for k in vars(each).values() if isinstance(k, numba.core.dispatcher.Dispatcher)}
    return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.signatures}

prepared_pipeline(site := load_site(DEMO / "site.toml"))
before = loaded()
events = Event(2, "bad_meter", "RTU1_line.t4-t5_PA", 2), Event(5, "close", "line.tie"), Event(7, "dropout", "RTU4")
outcomes = played(site, 9, *events)
print(len(outcomes), len(before) > 10, sorted(name for name, _ in loaded() - before))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert printed.splitlines()[-1] == "9 True []"
