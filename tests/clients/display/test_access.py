"""Tokens, viewers, relays, and a service that goes away."""

import contextlib

import pytest
from playwright.sync_api import expect

from sinclair.service.store import Database, Tokens
from tests.service.relay.broker import Broker
from tests.service.running import Service

from .conftest import simulated


@pytest.fixture(scope="module")
def network(browser, tmp_path_factory):
    """A service that needs tokens, and its relay."""
    folder = tmp_path_factory.mktemp("access")
    broker = Broker(folder)
    nats = {"nats": {"url": broker.url}}
    guarded = {"server": {"require_tokens": True}, "radars": [simulated("fmcw")]}
    node = Service(folder / "node", nats | guarded)
    node.operator = node.token("bo", "operator")
    relay = Service(folder / "relay", nats, command="relay")
    with contextlib.ExitStack() as stack:
        broker.start()
        stack.callback(broker.stop)
        for service in (node, relay):
            service.launch()
            stack.callback(service.stop, kill=True)
        yield node.wait(), relay.wait()


def sign_in(shown, token):
    shown.field("Token").fill(token)
    shown.field("Token").press("Enter")


def assert_read_only(shown):
    expect(shown.page.locator(".top")).to_contain_text("read-only")
    expect(shown.field("Window")).to_be_disabled()
    expect(shown.button("Record")).to_be_disabled()
    shown.button("Calibration").click()
    expect(shown.button("Start")).to_be_disabled()
    expect(shown.button("Import…")).to_be_disabled()
    shown.button("Live").click()


def test_a_relay_serves_the_display_read_only(display, network):
    shown = display("fmcw", at=network[1]).live()
    assert len(shown.csv("response")[1]["frequency_hz"]) == 256
    assert_read_only(shown)


def test_signing_in_and_outliving_the_service(display, network):
    service = network[0]
    viewer, operator = service.token("ann", "viewer"), service.operator
    shown = display("fmcw", at=service)
    dialog = shown.page.get_by_role("dialog", name="Sign in")
    for wrong, cause in (("wrong", "unknown"), ("né pas", "not a token")):
        sign_in(shown, wrong)
        expect(dialog).to_contain_text(cause)
    assert shown.sockets == []

    sign_in(shown, viewer)
    shown.live()
    expect(shown.page.locator(".top")).to_contain_text("ann, read-only")
    assert_read_only(shown)
    with contextlib.closing(Database(service.data_dir)) as database:
        Tokens(database).revoke("ann")
    expect(dialog).to_contain_text("no longer accepted")
    expect(shown.status("link")).to_have_text("Signed out")

    sign_in(shown, operator)
    expect(shown.live().field("Window")).to_be_enabled()
    service.stop(kill=True)
    expect(shown.status("link")).to_contain_text("Disconnected")
    expect(shown.page.locator("#profile .badge")).to_contain_text("Disconnected")
    expect(shown.status("rate")).to_have_text("— frames/s")
    service.start()
    shown.live()

    assert not any(operator in socket.url for socket in shown.sockets)
    assert operator not in shown.page.url
    shown.button("Sign out").click()
    expect(dialog).to_be_visible()
    shown.until(lambda: shown.streams() == [])
    assert shown.page.evaluate("sessionStorage.length") == 0
