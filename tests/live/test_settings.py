import re
from pathlib import Path

import pytest

from streams.errors import InputError
from streams.kafka.client.connection import Security
from streams.live import config
from streams.live.settings import read_settings
from tests.live.site import BRIDGE, SECRETS, TOKENS

GOOD = BRIDGE.format(port=1883, top="", mqtt="", http="")
PAGE = Path(__file__).parents[2] / "docs/live-meters.md"


@pytest.fixture
def read(tmp_path, monkeypatch):
    for name, value in (SECRETS | {"SHORT": "hunter2"}).items():
        monkeypatch.setenv(name, value)

    def read(text):
        (tmp_path / "bridge.toml").write_text(text)
        return read_settings(tmp_path / "bridge.toml")

    return read


def test_secrets_come_from_the_environment_or_from_a_file_beside_it(read, tmp_path):
    (tmp_path / "oak.token").write_text(TOKENS["oak"] + "\n")
    settings = read(GOOD.replace('token_env = "OAK"', 'token_file = "oak.token"'))
    assert (settings.http.host, settings.http.tokens) == ("127.0.0.1", TOKENS)
    assert not any(secret in repr(settings) for secret in SECRETS.values())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("port = 1883", "prot = 1883", ":4: mqtt.prot: is no known key; did you mean port?"),
        ('password_env = "MQTT_PASSWORD"', 'password = "hunter2"', ":6: mqtt.password: is no"),
        ('password_env = "MQTT_PASSWORD"', "password = hunter2", ":6: not valid TOML"),
        ('"MQTT_PASSWORD"', '"hunter2"', ":6: mqtt.password_env: names an environment variable"),
        ('token_env = "OAK"', 'token_file = "hunter2"', "token_file: cannot read the file"),
        ('"127.0.0.1"', '"mqtt://me:hunter2@host"', ":3: mqtt.host: must be a host name"),
        ('"OAK"', '"SHORT"', "communities[2]: its token needs 16"),
        ('"OAK"', '"ELM"', "has the id or the token of an earlier community"),
        (
            '"elm/p1"',
            '"elm/json"',
            ":12: mqtt.inputs[2].topic: overlaps the topic of mqtt.inputs[1]",
        ),
        ('"elm/p1"', '"+/total"', "inputs[3].topic: overlaps the topic of mqtt.inputs[2]"),
        ('"elm/p1"', '"elm/#/p1"', "# for all the last ones"),
        ('"elm/total"', '"plugs/+"', "the topic of one meter has no + or #"),
        ('unit = "kWh"', "", 'format = "number" needs unit'),
        ("/{member}", "/all", "must have {member} as one whole level"),
        ("port = 1883", 'ca_file = "ca.pem"', "need tls = true"),
        ("port = 1883", 'tls = true\nca_file = "ca.pem"', ":4: mqtt.tls: cannot load the CA"),
        (GOOD, "# nothing", "needs an [mqtt] table"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_named_and_no_secret_is(read, old, new, message):
    with pytest.raises(InputError, match=r"bridge\.toml") as fault:
        read(GOOD.replace(old, new))
    assert message in str(fault.value)
    assert "hunter2" not in str(fault.value).partition("bridge.toml")[2]


def test_the_manual_has_every_key_and_its_example_is_valid(read, monkeypatch):
    page = PAGE.read_text(encoding="utf-8")
    tables = [
        config.BridgeConfig,
        config.Mqtt,
        config.InputRoute,
        config.SetpointRoute,
        config.Http,
    ]
    keys = {key for table in (*tables, config.HttpCommunity) for key in table.model_fields}
    assert [key for key in keys if not re.search(rf"`(\[+(\w+\.)?)?{key}\]*`", page)] == []
    monkeypatch.setenv("ELM_STREET_TOKEN", TOKENS["elm"])
    example = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    assert list(read(example).http.tokens) == ["elm-street"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"PROTOCOL": "TLS"}, "PROTOCOL must be one of"),
        ({"PASSWORD": "x"}, "PASSWORD has no use while WATTPOOL_KAFKA_PROTOCOL is PLAINTEXT"),
        ({"PROTOCOL": "SASL_PLAINTEXT", "CA_FILE": "ca.pem"}, "CA_FILE has no use"),
        ({"PROTOCOL": "SASL_SSL", "USERNAME": "me"}, "SASL needs"),
        ({"PROTOCOL": "SSL", "CA_FILE": __file__}, "cannot load the CA"),
        ({"PROTOCOL": "SSL", "CERT_FILE": __file__}, "cannot load the certificate"),
        ({"PROTOCOL": "SSL", "KEY_FILE": __file__}, "a key needs its certificate"),
    ],
)
def test_kafka_settings_that_do_not_fit_together_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        Security.from_environment({f"WATTPOOL_KAFKA_{k}": v for k, v in given.items()})
