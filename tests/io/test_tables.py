"""Tables of positions, as people save them."""

import csv
import io

import numpy as np
import pytest

import pylops_pdmm as pp

X, Y = np.array([[1.25, -2.5, 3.0, 4.75], [0.5, 10.125, -7.0, 2.0]])
OPTICS = {"wavelength": 1e-10, "distance": 2, "pixel_size": 5e-5}


def rows(form, scale=1):
    pairs = enumerate(zip(scale * X, scale * Y, strict=True))
    return "".join(form.format(k=k, x=x, y=y) + "\n" for k, (x, y) in pairs)


def read(folder, text, encoding="utf-8"):
    (folder / "motors.txt").write_bytes(text.encode(encoding))
    return pp.read_scan(np.ones((4, 8, 8), int), folder / "motors.txt", **OPTICS).positions


@pytest.mark.parametrize(
    "text",
    [
        "x (um),y (um)\n" + rows("{x},{y}"),
        "\ufeffX [\u00b5m];Y [\u03bcm]\r\n" + rows("{x};{y}\r").replace(".", ","),
        '"x (um)","y (um)"\n' + rows('"{x:.3f}","{y:.3f}"').replace(".", ","),
        "Scan 17, star, 3 x 4\n\nframe\ty_nm\tx_nm\n" + rows("{k}\t{y}\t{x}", 1e3) + "\n\n",
        "# x/mm y/mm\n" + rows("  {x:e}  {y:e}", 1e-3),
        "#S 1 mesh samx 0 1 samy 0 1\n#L samx (um)  samy (um)  flux\n"
        + rows("{x} {y} 9")
        + "#C done",
        "index,energy,Position X (microns),Position Y (microns),file\n"
        + rows("{k},9,{x},{y},f{k}.tif"),
        ",posX in um,posY in um\n" + rows("{k},{x},{y}"),
        "x,y\num,um\n" + rows("{x},{y}"),
        "x y\n[um] [um]\n" + rows("{x} {y}"),
        "x um y um\n" + rows("{x} {y}  # good"),
        "# units: micrometres\nx | y\n-----\n" + rows("{x} | {y}"),
        "x_set (um), x (um), y (um),\n" + rows("0, {x}, {y},").replace("-", "\u2212"),
        "x,y\n" + rows("{x},{y}", 1e-6),
        "# pixel size in um: 75\nx,y\n" + rows("{x},{y}", 1e-6),
        "# exposure in ms, distance in mm\n# x y\n" + rows("{x} {y}", 1e-6),
        "# x, y in um\n" + rows("{x},{y}"),
        "# columns: y x\n# all positions are in nm\n" + rows("{y} {x}", 1e3),
        "y (um),x (um)\n# x, y\n" + rows("{y},{x}"),
        "dx (um),dy (um),I0,2theta\n" + rows("{x},{y},5,1"),
        "x (nm)\ty (nm)\n" + rows("{x:,.0f}\t{y:,.0f}", 1e3),
        "x (um),y (um)\n" + rows("{x:.3f},{y:.3f}").replace("0.500", ".5").replace("2.000", "2"),
        "x (nm);y (nm)\n" + rows("{x:,.1f};{y:,.1f}", 1e3).replace(",", "'"),
        rows("{x} {y}", 1e-6),
        rows("{x}, {y}", 1e-6),
    ],
)
def test_every_form_reads_alike(tmp_path, text):
    np.testing.assert_allclose(read(tmp_path, text), 1e-6 * np.c_[Y, X], 1e-6)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_the_encodings_of_windows(tmp_path, encoding):
    found = read(tmp_path, "x (\u00b5m)\ty (\u00b5m)\r\n" + rows("{x}\t{y}\r"), encoding)
    np.testing.assert_allclose(found, 1e-6 * np.c_[Y, X])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\n" + rows("{x},{y}"), "unit"),
        ("x,y\n" + rows("{x},{y}", 1e-3), "unit"),
        ("x (um),y\n" + rows("{x},{y}"), "unit"),
        ("x (px),y (px)\n" + rows("{x},{y}"), "'px'"),
        ("x (um),y (um)\n" + rows("{x},{y}").replace(".", ","), "line 2 .*decimal commas"),
        ("x (um);y (um)\n1,250;2\n" + rows("{x};{y}"), "decimal points and decimal commas"),
        ("x (um),y (um)\n" + rows("{x},{y}").replace("3.0", ""), "line 4 has ''"),
        ("x (um),y (um)\n" + rows("{x},{y}").replace("3.0", "nan"), "line 4 has 'nan'"),
        ("x (um),y (um)\n" + rows("{x},{y}") + "1,1", "5 positions, but there are 4 frames"),
        ("x_set/um,x_read/um,y/um\n" + rows("{x},{x},{y}"), "x_set/um, x_read/um"),
        (rows("{k},{x},{y}", 1e-6), "which of its 3 columns"),
        ("vertical,horizontal\n" + rows("{y},{x}", 1e-6), "which of its 2 columns"),
        ("# slow fast\n" + rows("{y} {x}", 1e-6), "which of its 2 columns"),
        ("# x y\n# y x\n" + rows("{y} {x}", 1e-6), "lines 1 and 2 differ"),
        ("x (nm)\ty (nm)\n" + "1,125\t2,375\n" * 4, "line 2 has '1,125'.*thousands"),
        ("x (um)\ty (um)\n" + "0\t1.250\n" * 4, "'1.250'.*thousands"),
        ("1,2," * 20000, "line 1 has 80000 characters"),
        ("", "no row"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_in_doubt_is_named(tmp_path, text, words):
    with pytest.raises(ValueError, match=f"motors.txt.*{words}"):
        read(tmp_path, text)


def as_typed(value, digits, mark, group):
    text = f"{value:,.{digits}f}" if digits is not None else f"{value:,.10g}"
    return text.translate(str.maketrans({",": group, ".": mark}))


def spelled(style, values, unit, digits, grouped):
    """The text of a table. The columns are y, a monitor, and x."""
    names = [f"y ({unit})", "I0", f"x ({unit})"]
    mark, group = (",", ".") if style.startswith("German") else (".", ",")
    group = group if grouped and style.startswith(("German", "English")) else ""
    cells = [[as_typed(v, digits, mark, group) for v in (y, 7, x)] for x, y in values]
    if style == "NumPy":
        np.savetxt(text := io.StringIO(), np.array(cells, float), header=", ".join(names))
        return text.getvalue()
    if style == "pandas":
        return joined([["", *names], *([str(k), *row] for k, row in enumerate(cells))], ",")
    if style == "R":
        quoted = [[f'"{k + 1}"', *row] for k, row in enumerate(cells)]
        return joined([[f'"y_{unit}"', '"I0"', f'"x_{unit}"'], *quoted], " ")
    if style == "SPEC":
        top = f"#S 4  mesh samx 0 1 3  samy 0 1 3\n#C positions in {unit}\n#N 3\n"
        return f"{top}#L samy  Ion Chamber  samx\n{joined(cells, ' ')}"
    separator = {"English": ",", "German": ";"}.get(style, "\t")
    csv.writer(text := io.StringIO(), delimiter=separator).writerows([names, *cells])
    return text.getvalue()


def joined(table, separator):
    return "".join(separator.join(row) + "\n" for row in table)


STYLES = ["NumPy", "pandas", "R", "SPEC", "English", "English tabs", "German", "German tabs"]


@pytest.mark.parametrize("style", STYLES)
def test_no_table_is_misread_and_only_thousands_are_ever_in_doubt(tmp_path, style):
    rng, refused = np.random.default_rng(STYLES.index(style)), 0
    for _ in range(150):
        unit, metres, sizes = [
            ("nm", 1e-9, (300, 3e3, 4e4, 2e6)), ("um", 1e-6, (3, 30, 3e3)), ("mm", 1e-3, (0.5, 9))
        ][rng.integers(3)]  # fmt: skip
        places, size = int(rng.integers(unit == "mm", 5)), rng.choice(sizes)
        values = (size * rng.uniform(rng.choice([-1, 0, 0.4]), 1, (4, 2))).round(places)
        text = spelled(style, values, unit, rng.choice([places, None]), rng.random() < 0.5)
        try:
            np.testing.assert_allclose(
                read(tmp_path, text), metres * values[:, ::-1], 1e-9, 0, err_msg=text
            )
        except ValueError as error:
            assert "decimals or thousands" in str(error), text
            assert style.startswith(("English", "German")), text
            refused += 1
    assert refused < 25
