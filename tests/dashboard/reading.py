"""Reads and drives the page as a person would."""

PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}


def texts(page, selector):
    return [" ".join(each.split()) for each in page.locator(selector).all_inner_texts()]


def text(page, selector):
    [only] = texts(page, selector)
    return only


def tiles(page):
    return texts(page, ".tile")


def column(page, name):
    number = texts(page, "#headers th").index(name) + 1
    cells = page.locator(f"#rows td:nth-child({number})").all_text_contents()
    return [cell.replace("\xa0", " ") for cell in cells]


def start_download(page):
    with page.expect_download() as started:
        page.get_by_role("button", name="Download CSV").click()
    return started.value


def download(page):
    return start_download(page).path()


def drag(page, *shares):
    """Drag across the chart between two shares of its width, and wait for the new range."""
    page.locator(".u-over").scroll_into_view_if_needed()
    box, before = page.locator(".u-over").bounding_box(), page.url
    start, end = (box["x"] + box["width"] * share for share in shares)
    page.mouse.move(start, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(end, box["y"] + 50, steps=3)
    page.mouse.up()
    page.wait_for_url(lambda url: url != before)
