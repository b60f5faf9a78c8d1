"""A mangled case raises nothing but InputError, and the work of reading grows as the file does."""

import cProfile
import pstats
import random
import re

import pytest

from tests.formats.psse.cases import VERSIONS, raw, rawx, sections_of, transformer
from tieline import InputError
from tieline.formats.balance import with_balance_note
from tieline.formats.psse import parse_raw, parse_rawx

pytestmark = pytest.mark.filterwarnings("error")

DEBRIS = [
    *",'\"/ \t\n\r-.Q0@!é\0",
    "",
    "",
    "1",
    "2",
    "3",
    "-1",
    "0.5",
    "99",
    "1e999",
    "1e308",
    "1e-320",
    "nan",
    "9" * 400,
]
DEBRIS += ["\n0\n", "null", "true", "[]", "{}", '"x"', "'x'", "-inf"]


def everything(version):
    """The case with a record of every kind."""
    windings = transformer(version, table=4).splitlines()[2]
    star = f"1,2,3,'A',2,3,2,3e4,0.01,2,'S',3\n{'1e4,0.3,50,' * 3}1.0,0.0\n" + f"{windings}\n" * 3
    return raw(
        version,
        transformer=transformer(version, table=4) + "\n" + star,
        dc="'D',1,10.0,200,500\n1,2,20,5,0.1,3,230,0.9,1.0\n2,2,20,5,0.1,3,230,0.9,1.0",
        vsc="'V',1,2.0\n1,1,1,100.0,1.04,0,0,700\n3,2,2,48.5,0.8,500,1.0,0",
        impcor="4,0.9,1.1,0,1.1,1.2,0" if version >= 34 else "4,0.9,1.1,1.1,1.2",
        mtdc="'M',1,1,1,1\n2,2,10,8\n1,2\n1,1,'1',1,2.0",
        facts="'F',1,2,1,35,4,1.0,50",
        gne="'G','MODEL',1,2,1,0,0\n1,7,2\n0.5",
        indmach="2,'1',1",
        sysswd="1,2,'@1',0.0001",
        substation="5,'S'\n1,'a',3,1\n2,'b',3,1\n0\n1,2,'1','',2,1\n0\n3,2,'L','1'\n3,2,'3',1,2,'A'\n0",
    )


def mangled(text, draw):
    for _ in range(draw.choice([1, 1, 2, 4])):
        lines, fields = text.split("\n"), list(re.finditer(r"[^\s,\[\]:]+", text))
        at, field, how = draw.randrange(len(text)), draw.choice(fields), draw.random()
        if how < 0.5:
            text = text[: field.start()] + draw.choice(DEBRIS) + text[field.end() :]
        elif how < 0.8:
            text = text[:at] + draw.choice(DEBRIS) + text[at + draw.randrange(3) :]
        else:
            lines.insert(draw.randrange(len(lines)), lines.pop(draw.randrange(len(lines))))
            text = "\n".join(lines)
    return text


@pytest.mark.parametrize("version", [*VERSIONS, "unstated", "rawx"])
def test_a_mangled_case_raises_only_input_errors(version):
    parse = parse_rawx if version == "rawx" else parse_raw
    others = {"rawx": rawx().replace("], ", "],\n"), "unstated": everything(30).replace(", 30, 0, 0, 60.0", "")}
    text, draw, refusals = others.get(version) or everything(version), random.Random(str(version)), []
    assert len(parse(text.encode(), "case").buses) >= 3
    for _ in range(CASES := 80):
        try:
            with_balance_note(parse(mangled(text, draw).encode(), "case"))
        except InputError as error:
            refusals.append(str(error))
    assert 0 < len(refusals) < CASES
    assert all(refusal.startswith("case: ") for refusal in refusals)


def chain(size):
    numbers = range(1, size + 1)
    nodes = "".join(f"{2 * n},'a',{n},1\n{2 * n + 1},'b',{n},1\n" for n in numbers)
    switches = "".join(f"{2 * n},{2 * n + 1},'1','',2,1\n" for n in numbers)
    return raw(
        35,
        bus="\n".join(f"{n},'B',{n}" for n in numbers),
        load="\n".join(f"{n},'1',1,1,1,0,0,1" for n in numbers),
        branch="\n".join(f"{n},{n - 1},'1',0,0.1\n1,2,'1',0,0.1" for n in numbers),
        transformer="\n".join([sections_of(35)["transformer"]] * size),
        substation=f"1,'S'\n{nodes}0\n{switches}0\n" + "".join(f"1,2,'L','{n}'\n" for n in numbers) + "0",
    )


def test_twice_the_file_takes_twice_the_calls():
    def calls(size):
        data = chain(size).encode()
        with cProfile.Profile() as profile:
            parse_raw(data, "case")
        return pstats.Stats(profile).total_calls

    small, middle, large = calls(100), calls(200), calls(400)
    assert (large - middle) / (middle - small) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("piece", [" ", " 'a", " 'a',", "'a", '"', "1", ",", "1e", "PSS", "\n"])
@pytest.mark.parametrize("line", [0, 1, 3])
def test_a_long_line_does_not_make_a_pattern_backtrack(piece, line):
    """At this length, quadratic work would take hours."""
    lines = raw().split("\n")
    lines[line] = lines[line][:2] + piece * 100_000 + "x" + lines[line][2:]
    try:
        assert len(parse_raw("\n".join(lines).encode(), "case").buses) == 3
    except InputError as error:
        assert len(str(error)) < 20_000  # noqa: PT017
