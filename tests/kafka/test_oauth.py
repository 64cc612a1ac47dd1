"""SASL/OAUTHBEARER on a real broker, which checks signed tokens from an endpoint on loopback."""

import base64
import json
import shutil
import ssl
import subprocess
import threading
import time
import uuid
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import pytest

from harness.installation import Installation, local_broker
from harness.processes import free_port, wait_for
from streams.errors import InputError
from streams.kafka.client.admin import create_topics, existing_topics
from streams.kafka.client.connection import Connection, Security
from tests.kafka.conftest import CAN_RUN_BROKER, unavailable
from tests.kafka.operating import kwh_each, publish, terms, totals
from tests.live.certificates import make_certificates

SECRET = "s3cret: with+signs"
BASIC = "Basic " + base64.b64encode(b"wattpool:s3cret%3A+with%2Bsigns").decode()


def encoded(value):
    raw = value if isinstance(value, bytes) else json.dumps(value).encode()
    return base64.urlsafe_b64encode(raw).rstrip(b"=").decode()


def openssl(*arguments, given=None):
    command = ["openssl", *arguments]
    return subprocess.run(command, input=given, check=True, capture_output=True).stdout


class Issuer:
    """Signs tokens with a key whose public half is in `keys.json`."""

    def __init__(self, folder):
        self.folder, self._key = folder, folder / "issuer.key"
        openssl("genrsa", "-out", self._key, "2048")
        modulus = openssl("rsa", "-in", self._key, "-noout", "-modulus").decode().split("=")[1]
        key = {"kty": "RSA", "kid": "1", "e": "AQAB", "n": encoded(bytes.fromhex(modulus))}
        (folder / "keys.json").write_text(json.dumps({"keys": [key]}))

    def token(self, lifetime_s=600, audience="kafka"):
        now = int(time.time())
        claims = {"sub": "wattpool", "aud": audience, "iat": now - 60, "exp": now + 1 + lifetime_s}
        text = f"{encoded({'alg': 'RS256', 'kid': '1'})}.{encoded(claims)}"
        signature = openssl("dgst", "-sha256", "-sign", self._key, given=text.encode())
        return f"{text}.{encoded(signature)}"


class Endpoint(BaseHTTPRequestHandler):
    def do_POST(self):
        own = self.server
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        own.asked.append(form)
        if own.answer:
            status, body = own.answer
        elif self.headers["Authorization"] != BASIC:
            status, body = 401, {"error": "invalid_client", "error_description": SECRET}
        else:
            own.issued.append(token := own.issuer.token(own.lifetime_s, own.audience))
            status, body = 200, {"access_token": token, "expires_in": own.lifetime_s}
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def serving(issuer, tls=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), Endpoint) as server:
        vars(server).update(issuer=issuer, asked=[], issued=[])
        vars(server).update(answer=None, lifetime_s=600, audience="kafka")
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        url = f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}/token"
        server.login = login(URL=url, CLIENT_ID="wattpool", CLIENT_SECRET=SECRET, SCOPE="kafka")
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def login(**settings):
    fixed = {"PROTOCOL": "SASL_PLAINTEXT", "MECHANISM": "OAUTHBEARER"}
    named = fixed | {f"OAUTH_{name}": str(value) for name, value in settings.items()}
    return {f"WATTPOOL_KAFKA_{name}": value for name, value in named.items()}


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    if not shutil.which("openssl"):
        unavailable("signing tokens needs openssl")
    return Issuer(tmp_path_factory.mktemp("issuer"))


@pytest.fixture
def endpoint(issuer):
    with serving(issuer) as server:
        yield server


@pytest.fixture(scope="module")
def broker(issuer):
    if not CAN_RUN_BROKER:
        unavailable("a broker with a SASL listener needs Java 17 and Maven")
    address, keys = f"127.0.0.1:{free_port()}", (issuer.folder / "keys.json").as_uri()
    own, module = "listener.name.sasl_plaintext.oauthbearer", "org.apache.kafka.common.security"
    properties = f"""
sasl.enabled.mechanisms=OAUTHBEARER
connections.max.reauth.ms=3600000
sasl.oauthbearer.jwks.endpoint.url={keys}
sasl.oauthbearer.jwt.validator.class={module}.oauthbearer.BrokerJwtValidator
sasl.oauthbearer.expected.audience=kafka
sasl.oauthbearer.clock.skew.seconds=0
{own}.sasl.jaas.config={module}.oauthbearer.OAuthBearerLoginModule required;
{own}.sasl.server.callback.handler.class={module}.oauthbearer.OAuthBearerValidatorCallbackHandler
"""
    environment = {
        "WATTPOOL_BROKER_LISTENER": f"SASL_PLAINTEXT://{address}",
        "WATTPOOL_BROKER_PROPERTIES": properties,
        "JAVA_TOOL_OPTIONS": f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys}",
    }
    with local_broker(issuer.folder, environment) as running:
        running.secured = address
        yield running


@pytest.fixture
def kafka(broker, tmp_path):
    with closing(Installation(broker.bootstrap, f"test-{uuid.uuid4().hex[:8]}", tmp_path)) as new:
        new.use_listener(broker.secured)
        yield new


def connect(broker, environment, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    return Connection.from_environment(broker.secured)


def test_a_worker_outlasts_its_tokens_and_a_time_without_any(kafka, endpoint):
    endpoint.lifetime_s = 8
    kafka.environment = endpoint.login
    kafka.create_topics(1)
    worker = kafka.start_worker().wait_until_running(partitions=4)
    tail = kafka.start_command("tail", "billing", "--follow")
    publish(kafka, terms("elm"))

    def is_billed(hour):
        publish(kafka, kwh_each("elm", [hour]))
        bills = 2 * (hour + 1)
        return wait_for(lambda: tail.log.count("amount_micros") == bills, "bills", [worker, tail])

    assert is_billed(0)
    time.sleep(endpoint.lifetime_s + 1)  # the broker ends every connection that was open
    assert is_billed(1) and "refused" not in worker.log, worker.log
    endpoint.answer = 503, {}
    wait_for(lambda: "Kafka has refused the token" in worker.log, "the expiry", [worker, tail])
    assert worker.log.count("not renewed, and the last stays: the token endpoint answered 503") == 1
    endpoint.answer = None
    assert is_billed(2)
    assert totals(kafka.records("billing")) == {"elm": 1.8}
    assert worker.stop() == 0
    for secret in (SECRET, BASIC[6:], *(token.rpartition(".")[2] for token in endpoint.issued)):
        assert secret not in worker.log + tail.log


def test_a_token_file_is_read_for_each_login(broker, issuer, tmp_path, monkeypatch, caplog):
    (file := tmp_path / "token").write_text(issuer.token(lifetime_s=3) + "\n")
    expired_at = time.monotonic() + 4
    connection = connect(broker, login(TOKEN_FILE=file, EXTENSIONS="pool=a"), monkeypatch)
    file.write_text(issuer.token())
    time.sleep(max(0, expired_at - time.monotonic()))
    topics = create_topics(connection, "filed", 1)
    file.write_text("")
    assert existing_topics(connection, "filed") == topics
    assert "not renewed, and the last stays: the file must hold" in caplog.text


@pytest.mark.parametrize("fault", [{"audience": "another"}, {"lifetime_s": -5}])
def test_a_refused_token_is_named_at_once(broker, endpoint, monkeypatch, fault):
    vars(endpoint).update(fault)
    with pytest.raises(InputError, match="the token was refused; check its expiry"):
        connect(broker, endpoint.login, monkeypatch)


def test_a_token_is_shared_until_half_its_life_is_over(endpoint, monkeypatch):
    tokens, start = Security.from_environment(endpoint.login).sasl, time.time()
    for seconds, count in ((290, 1), (310, 2), (320, 2)):
        monkeypatch.setattr(time, "time", lambda s=seconds: start + s)
        assert (tokens.token(), len(endpoint.issued)) == (endpoint.issued[-1], count)
    assert endpoint.asked[0] == {"grant_type": ["client_credentials"], "scope": ["kafka"]}


def test_the_endpoints_certificate_is_verified(issuer, tmp_path):
    folder, tls = make_certificates(tmp_path), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "server.pem", folder / "server.key")
    with serving(issuer, tls) as endpoint:
        with pytest.raises(InputError, match="CERTIFICATE_VERIFY_FAILED"):
            Security.from_environment(endpoint.login)
        trusting = Security.from_environment(endpoint.login | login(CA_FILE=folder / "ca.pem"))
        assert [trusting.sasl.token()] == endpoint.issued


@pytest.mark.parametrize(
    ("changed", "answer", "message"),
    [
        (login(CLIENT_SECRET="s3cret"), None, "answered 401 (invalid_client)"),
        ({}, (400, {"error": SECRET}), "answered 400"),
        ({}, (302, {}), "answered 302"),
        ({}, (200, [SECRET]), "no usable access_token"),
        ({}, (200, {"access_token": "s3cret\x01x=y"}), "no usable access_token"),
        (login(URL="https://me:s3cret@127.0.0.1/"), None, "hold no login"),
        (login(URL="ftp://127.0.0.1/"), None, "must begin with https://"),
        (login(CLIENT_SECRET=""), None, "OAUTHBEARER needs"),
        (login(CLIENT_SECRET="", CLIENT_SECRET_FILE=SECRET), None, "FILE: cannot read the file"),
        (login(TOKEN_FILE="token"), None, "OAUTH_URL has no use"),
        (login(EXTENSIONS="auth=s3cret"), None, "must be NAME=VALUE"),
        ({"WATTPOOL_KAFKA_PASSWORD": SECRET}, None, "PASSWORD has no use"),
        ({"WATTPOOL_KAFKA_MECHANISM": ""}, None, "has no use while WATTPOOL_KAFKA_MECHANISM is"),
    ],
)
def test_a_fault_is_named_and_no_secret_is(endpoint, changed, answer, message):
    endpoint.answer = answer
    with pytest.raises(InputError) as fault:
        Security.from_environment(endpoint.login | changed)
    assert message in str(fault.value) and "s3cret" not in str(fault.value)
    assert len(endpoint.asked) <= 1
