"""Opens Heapquake's reports with other people's software: the page in Chromium, the log in hdrhistogram.

Usage: read_elsewhere.py HEAPQUAKE FOLDER. Screenshots are left in the folder.
"""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

from hdrh.histogram import HdrHistogram
from hdrh.log import HistogramLogReader
from playwright.sync_api import Browser, Page, sync_playwright

HOSTILE_NAME = "</script><img src=x onerror=alert(1)>"


def make_reports(heapquake: str, folder: Path) -> None:
    profile = f"name = '{HOSTILE_NAME}'\nlive = 500\nsizes = {{ distribution = 'uniform', min = 8, max = 900 }}"
    (folder / "hostile.toml").write_text(profile)
    run = "run hostile.toml exhaustion -a tlsf -a slab -a system -t 1,2 --ops 30k --repeat 3 --budget 1m --json"
    result = subprocess.run([heapquake, *run.split()], cwd=folder, check=True, capture_output=True).stdout
    (folder / "result.json").write_bytes(result)
    for name in ["report.html", "report.hlog"]:
        subprocess.run([heapquake, "report", "result.json", "-o", name], cwd=folder, check=True)


def check_log(folder: Path) -> None:
    expected = {
        (run["workload"], run["allocator"], f"{run['threads']}t", call): latency
        for run in json.loads((folder / "result.json").read_text())["runs"]
        for call, latency in {**run["latency_ns"], "all": run["all_calls_ns"]}.items()
        if latency
    }
    reader = HistogramLogReader(str(folder / "report.hlog"), HdrHistogram(1, 1 << 40, 2))
    while (histogram := reader.get_next_interval_histogram()) is not None:
        if not histogram.get_tag():
            continue
        latency = expected.pop(tuple(unquote(part) for part in histogram.get_tag().split("_")))
        assert (histogram.get_total_count(), histogram.get_max_value()) == (latency["count"], latency["max"])
        for key, percentile in {"p50": 50, "p99": 99, "p99_9": 99.9, "p99_99": 99.99}.items():
            # The two libraries may round a percentile's rank to neighbouring calls.
            ranks = (percentile, percentile + 100 / latency["count"])
            assert latency[key] in map(histogram.get_value_at_percentile, ranks), (histogram.get_tag(), key)
    assert not expected, f"missing from the log: {list(expected)}"


def check_log_in_java(folder: Path) -> None:
    jar = Path("/usr/share/java/hdrhistogram.jar")
    if not jar.exists() or not shutil.which("java"):
        return print("Java's log processor is not installed, so it was not tried.")
    command = ["java", "-cp", jar, "org.HdrHistogram.HistogramLogProcessor", "-i", folder / "report.hlog"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    runs = json.loads((folder / "result.json").read_text())["runs"]
    calls = sum(run["all_calls_ns"]["count"] for run in runs if run["all_calls_ns"])
    assert re.search(rf"Total count += +{calls}]", printed), printed


def check_controls(page: Page) -> None:
    assert page.locator("h2", has_text=HOSTILE_NAME).count() == 1 and page.locator("img").count() == 0
    key = page.locator("#key [data-colour]").first
    lines = page.locator(f'.charts polyline[stroke="{key.get_attribute("data-colour")}"]:visible')
    assert lines.count() >= 8
    key.click()
    assert lines.count() == 0
    page.click("#all")
    assert lines.count() >= 8

    lines.first.scroll_into_view_if_needed()
    x, y = lines.first.evaluate(
        "line => { const at = line.points[line.points.length - 1].matrixTransform(line.getScreenCTM()); return [at.x - 1, at.y] }"
    )
    page.mouse.move(x, y)
    assert page.locator("#pointed").inner_text() in ["tlsf", "slab", "system"]

    table = page.locator("#workload-0 table", has_text="ops/s").first
    for descending in [False, True]:
        table.locator("th", has_text="ops/s").click()
        rates = [float(cell.get_attribute("data-value") or "") for cell in table.locator("td:nth-child(2)").all()]
        assert len(rates) == 3 and rates == sorted(rates, reverse=descending)

    background = "getComputedStyle(document.body).backgroundColor"
    before = page.evaluate(background)
    page.click("#theme")
    assert page.evaluate(background) != before


def check_page(browser: Browser, path: Path, width: int) -> None:
    page = browser.new_page(viewport={"width": width, "height": 900}, color_scheme="light" if width > 600 else "dark")
    trouble: list[str] = []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(str(error)))
    page.on("dialog", lambda dialog: trouble.append(dialog.message))
    page.on("request", lambda request: trouble.append(request.url) if request.url != path.as_uri() else None)
    page.goto(path.as_uri())
    page.screenshot(path=path.with_name(f"page-{width}.png"), full_page=True)

    charts = page.locator(".charts svg")
    assert charts.count() == 2 * (3 + 2 * 6) and page.locator(".maps path").count() == 8
    assert charts.evaluate_all("charts => charts.every(chart => chart.getBBox().width > 300 && chart.clientWidth > 300)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    check_controls(page)
    assert not trouble, trouble


def main() -> None:
    heapquake, folder = (Path(argument).resolve() for argument in sys.argv[1:])
    folder.mkdir(parents=True, exist_ok=True)
    make_reports(str(heapquake), folder)
    check_log(folder)
    check_log_in_java(folder)
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        for width in [1280, 390]:
            check_page(browser, folder / "report.html", width)
    print("The log and the page read correctly.")


if __name__ == "__main__":
    main()
