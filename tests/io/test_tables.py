"""Tables of positions, as people save them."""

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
        ("", "no row"),
    ],
)
def test_what_is_in_doubt_is_named(tmp_path, text, words):
    with pytest.raises(ValueError, match=f"motors.txt.*{words}"):
        read(tmp_path, text)
