import json
import subprocess
import sys
import tomllib

import msgspec
import pytest
import typer.main

import rtse
from rtse.cli import app
from rtse.site import SiteSettings, load_site
from rtse_sim.field import Field
from rtse_sim.scenario import read_scenario
from tests.networks import DATA, ROOT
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


def cyrillic_site(folder, key):
    text = f'name = "север"\nnetwork = "{DATA / "traps.m"}"\npoints = "points.csv"\n{key}\n'
    (folder / "site.toml").write_text(text, encoding="cp1251")
    (folder / "points.csv").write_text("id,kind,at,value,unit\nШина,v,bus.7,1,pu\n", encoding="cp1251")  # noqa: RUF001
    (folder / "day.csv").write_text("time,Шина\n1797750000,1\n", encoding="cp1251")
    return folder / "site.toml"


@pytest.mark.parametrize(
    ("flag", "key", "variable"),
    [
        ("cp1251", "", ""),
        ("", "cp1251", ""),
        ("", "", "cp1251"),
        ("cp1251", "cp1252", "cp437"),
        ("", "cp1251", "cp437"),
    ],
)
def test_the_flag_outranks_the_site_s_code_page_and_that_the_environment_s(
    tmp_path, monkeypatch, command, flag, key, variable
):
    monkeypatch.setenv("RTSE_ENCODING", variable)
    site, flags = cyrillic_site(tmp_path, key and f'encoding = "{key}"'), ["--encoding", flag] * bool(flag)
    assert json.loads(command("check", site, "--json", *flags)[1])["site"] == "север"
    (tmp_path / "points.csv").write_text((tmp_path / "points.csv").read_text("cp1251"), encoding="utf-8")
    assert "Windows: 1 " in command("replay", site, tmp_path / "day.csv", *flags)[1]


def test_a_site_s_code_page_is_its_own(tmp_path):
    assert load_site(cyrillic_site(tmp_path, 'encoding = "windows-1251"')).points[0].id == "Шина"
    with pytest.raises(rtse.InputError, match=r"not UTF-8.*--encoding"):
        rtse.read_snapshot(tmp_path / "points.csv")


@pytest.mark.parametrize("name", ["cp9999", "zip"])
def test_an_unknown_code_page(tmp_path, command, name):
    code, _, told = command("check", cyrillic_site(tmp_path, f'encoding = "{name}"'))
    assert (code, f"site.toml:4: the encoding '{name}' is unknown" in told) == (2, True)
    code, _, told = command("flow", DATA / "traps.m", "--encoding", name)
    assert (code, f"the encoding '{name}' is unknown" in told) == (2, True)


def test_every_command_that_reads_a_file_takes_a_code_page():
    top = typer.main.get_command(app).commands
    every = [own for group in top.values() for own in getattr(group, "commands", {"": group}).values()]
    assert {own.name for own in every if "encoding" not in (p.name for p in own.params)} == {"demo", "compile"}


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


def test_a_site_has_the_loops_kernels_before_it_goes_live_and_the_others_soon_after():
    script = """
from rtse.numerics.ahead import finish_compiling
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
played(site, 1)
first = [name for name, _ in loaded() - before]
finish_compiling()
before = loaded()
events = Event(2, "bad_meter", "RTU1_line.t4-t5_PA", 2), Event(5, "close", "line.tie"), Event(7, "dropout", "RTU4")
outcomes = played(site, 9, *events)
print(len(outcomes), len(before) > 10, first + sorted(name for name, _ in loaded() - before))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert printed.splitlines()[-1] == "9 True []"
