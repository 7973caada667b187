"""The live page, as an operator uses it. The `page` fixture watches its console and requests."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.page import THRESHOLD
from tests.support.waiting import wait_until

LOOKUP = "up/tool/lookup"


def button(page, action, circuit):
    return page.get_by_role("button", name=f"{action} {circuit}", exact=True)


def row(page, circuit):
    return page.locator("tbody tr").filter(has=button(page, "Reset", circuit))


def state(page, circuit):
    return row(page, circuit).locator(".state")


def names(page):
    return page.locator("tbody bdi")


def test_a_circuit_opens_without_a_reload_and_the_button_resets_it(page, sidecar):
    sidecar.call("lookup")
    expect(state(page, LOOKUP)).to_have_text("Closed")

    sidecar.trip("lookup")
    expect(state(page, LOOKUP)).to_have_text("Open")
    expect(row(page, LOOKUP)).to_contain_text("rpc error -32603")
    expect(row(page, LOOKUP)).to_contain_text(re.compile(r"probe in \d+ s"))
    expect(page.locator("#transitions li").first).to_contain_text(LOOKUP)
    expect(page).to_have_title("(1) Fuseline")
    assert not sidecar.call("lookup")

    button(page, "Reset", LOOKUP).click()
    expect(state(page, LOOKUP)).to_have_text("Closed")
    assert sidecar.call("lookup")


def test_the_last_failure_is_in_words_that_the_filter_matches(page, sidecar):
    sidecar.call("weather")
    sidecar.trip("lookup")
    sidecar.wait_for_circuit(LOOKUP, state="OPEN")
    text = sidecar.health()["breakers"][LOOKUP]["last_failure_text"]
    expect(row(page, LOOKUP).locator(".why")).to_have_text(text)
    expect(row(page, "up/tool/weather").locator(".failure")).to_have_text("")

    page.get_by_label("Filter").fill(text)
    expect(names(page)).to_have_text(["up", "lookup"])


def test_tool_errors_are_counted_while_the_circuit_stays_closed(page, sidecar):
    sidecar.call("weather")
    for _ in range(3):
        assert sidecar.call("lookup", is_error=True)
    expect(page.get_by_role("columnheader", name="Tool errors")).to_be_visible()
    expect(names(page)).to_have_text(["up", "lookup", "weather"])
    expect(page.locator("tbody .tool-errors")).to_have_text(["", "3", "0"])
    expect(state(page, LOOKUP)).to_have_text("Closed")


def test_a_circuit_that_refuses_only_some_requests_says_so(page, sidecar):
    sidecar.probe_early()
    sidecar.trip("lookup")
    for city in ["Oslo", "Lima"]:
        sidecar.call("weather", fail=True, city=city)
    expect(row(page, LOOKUP).locator(".scope")).to_have_text("refuses only 1 request")
    expect(row(page, "up/tool/weather").locator(".scope")).to_have_text("refuses only 2 requests")

    sidecar.call("lookup", fail=True, city="Oslo")
    expect(row(page, LOOKUP).locator(".scope")).to_have_text("")
    expect(state(page, LOOKUP)).to_have_text("Open")


def test_an_early_probe_is_shown_as_due_and_then_as_waited_for(page, sidecar):
    sidecar.probe_early()
    sidecar.trip("lookup")
    next_probe = row(page, LOOKUP).locator(".next")
    expect(next_probe).to_have_text("early probe due")

    def waits():
        # Each failed probe doubles the wait, until it spans one of the page's refreshes.
        sidecar.call("lookup", fail=True)
        return re.fullmatch(r"early probe in \d+ s", next_probe.text_content())

    wait_until(waits, "the wait for an early probe")
    assert sidecar.call("lookup")
    expect(next_probe).to_have_text("")


def test_an_unreachable_upstream_is_shown_as_reconnecting(page, sidecar, nowhere):
    sidecar.probe_early(url=f"http://{nowhere}")
    sidecar.trip("lookup")
    expect(state(page, "up")).to_have_text("Open")
    expect(row(page, "up").locator(".next")).to_contain_text("reconnecting")


@pytest.mark.parametrize(
    ("route", "send"),
    [
        ("tools/list", lambda sidecar, fail: sidecar.call("", fail, "tools/list")),
        ("prompts/get/a:b/*", lambda sidecar, fail: sidecar.call("a:b/*", fail, "prompts/get")),
        ("GET:/files/*", lambda sidecar, fail: sidecar.download("/files/12345", fail)),
    ],
)
def test_a_route_is_listed_under_its_upstream_and_obeys_the_buttons(page, sidecar, route, send):
    circuit = f"up/route/{route}"
    assert sidecar.call("lookup")
    for _ in range(THRESHOLD):
        send(sidecar, fail=True)
    expect(state(page, circuit)).to_have_text("Open")
    expect(names(page)).to_have_text(["up", route, "lookup"])
    expect(row(page, circuit).locator(".kind")).to_have_text("route")
    expect(row(page, "up").locator(".rate")).not_to_have_text("")
    expect(row(page, circuit).locator(".rate")).to_have_text("")
    assert not send(sidecar, fail=False)

    for action, shown in [("Close", "Closed"), ("Open", "Open"), ("Reset", "Closed")]:
        button(page, action, circuit).click()
        expect(state(page, circuit)).to_have_text(shown)
        assert send(sidecar, fail=False) == (shown == "Closed")


def test_holds_last_for_the_chosen_time(page, sidecar):
    sidecar.call("lookup")
    page.get_by_label("Hold for").select_option(label="5 minutes")
    button(page, "Open", LOOKUP).click()
    expect(state(page, LOOKUP)).to_have_text("Open")
    expect(row(page, LOOKUP).locator(".next")).to_have_text("held for 5 min")
    assert not sidecar.call("lookup")

    page.get_by_label("Hold for").select_option(label="1 hour")
    button(page, "Close", LOOKUP).click()
    expect(state(page, LOOKUP)).to_have_text("Closed")
    expect(row(page, LOOKUP).locator(".next")).to_have_text("held for 60 min")
    sidecar.trip("lookup")
    assert sidecar.call("lookup")

    page.get_by_label("Hold for").select_option(label="Until reset")
    button(page, "Open", LOOKUP).click()
    expect(row(page, LOOKUP).locator(".next")).to_have_text("held")


@pytest.mark.parametrize(
    "tool", ["<img src=x onerror=alert(1)>", '"><script>alert(1)</script><b>?a=%2F#&amp;']
)
def test_a_tool_named_with_html_is_text(page, sidecar, tool):
    circuit = f"up/tool/{tool}"
    sidecar.trip(tool)
    expect(names(page)).to_have_text(["up", tool])
    expect(page.locator("#transitions bdi")).to_have_text([circuit])

    button(page, "Reset", circuit).click()
    expect(page.locator("#result")).to_contain_text(f"{circuit} is closed")
    expect(state(page, circuit)).to_have_text("Closed")
    # The content policy would stop a script, and so hide that the name had become markup.
    expect(page.locator("body").locator("img, script, b")).to_have_count(0)


def test_the_filter_matches_names_states_and_reasons(page, sidecar):
    sidecar.call("forecast")
    sidecar.call("geocode")
    sidecar.trip("lookup")
    for text, shown in [
        ("", ["up", "lookup", "forecast", "geocode"]),
        ("GEO", ["up", "geocode"]),
        ("open", ["up", "lookup"]),
        ("closed cast", ["up", "forecast"]),
        ("rpc error", ["up", "lookup"]),
        ("nothing", []),
    ]:
        page.get_by_label("Filter").fill(text)
        expect(names(page)).to_have_text(shown)


def test_the_keyboard_is_enough_and_focus_survives_a_refresh(page, sidecar):
    sidecar.call("locate")
    sidecar.call("weather")
    sidecar.trip("lookup")
    expect(names(page)).to_have_text(["up", "lookup", "locate", "weather"])
    page.keyboard.press("/")
    page.keyboard.type("/lo")
    expect(page.get_by_label("Filter")).to_have_value("/lo")
    expect(names(page)).to_have_text(["up", "lookup", "locate"])

    # The duration, then three buttons in each of two rows.
    for _ in range(7):
        page.keyboard.press("Tab")
    expect(button(page, "Reset", LOOKUP)).to_be_focused()

    sidecar.trip("locate")
    expect(names(page)).to_have_text(["up", "locate", "lookup"])
    expect(button(page, "Reset", LOOKUP)).to_be_focused()
    page.keyboard.press("Enter")
    expect(state(page, LOOKUP)).to_have_text("Closed")
    expect(button(page, "Reset", LOOKUP)).to_be_focused()


def test_a_thousand_circuits(page, sidecar):
    for number in range(1000):
        sidecar.call(f"t{number:03}")
    sidecar.trip("t999")
    expect(page.locator("#shown")).to_have_text("150 of 1001 circuits.")
    expect(names(page).nth(1)).to_have_text("t999")
    expect(names(page).nth(1)).to_be_in_viewport()

    page.get_by_label("Filter").fill("t876")
    expect(names(page)).to_have_text(["up", "t876"])
    page.get_by_label("Filter").clear()
    page.locator("#more").click()
    expect(names(page)).to_have_count(1001)

    page.locator('[data-circuit="up/tool/t999"] [value=reset]').click()
    expect(page.locator("#summary")).to_contain_text("No circuit is open")


def test_a_rejected_edit_shows_until_it_is_mended(page, sidecar):
    sidecar.edit(shutdown={"dealy": "1s"})
    expect(page.get_by_role("alert")).to_contain_text(re.compile("was rejected.*dealy", re.S))
    sidecar.reload(shutdown={"delay": "1s"})
    expect(page.get_by_role("alert")).to_be_hidden()


@pytest.mark.parametrize("flags", [("--admin-token", "the-right-token")])
def test_control_asks_for_the_token(page, sidecar, errors):
    button(page, "Open", "up").click()
    expect(page.locator("#result")).to_contain_text(re.compile("token", re.I))
    expect(state(page, "up")).to_have_text("Closed")

    page.get_by_label("Token").fill("the-right-token")
    button(page, "Open", "up").click()
    expect(state(page, "up")).to_have_text("Open")
    assert re.search("status of 40[13]", errors.pop())


@pytest.mark.parametrize("width", [400, 1100, 1190, 1280])
def test_a_long_name_needs_no_sideways_scrolling(page, sidecar, width):
    page.set_viewport_size({"width": width, "height": 800})
    sidecar.trip("a_long_name" * 9)
    expect(page.locator("tr.OPEN")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_text_selected_in_the_transitions_survives_a_refresh(page, sidecar):
    sidecar.trip("lookup")
    page.locator("#transitions bdi").select_text()
    sidecar.call("weather")
    expect(names(page)).to_contain_text(["weather"])
    assert page.evaluate("String(getSelection())") == LOOKUP
