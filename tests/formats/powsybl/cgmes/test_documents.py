import re

import pytest

from tests.formats.powsybl.samples import Cgmes, noted
from tieline import InputError

pytestmark = pytest.mark.slow
SPELLINGS = {
    "prefixes": lambda text: re.sub(r"\b(cim|rdf|md)(?=[:=])", r"my\1", text),
    "default namespace": lambda text: text.replace("xmlns:cim", "xmlns").replace("cim:", ""),
    "rdf:ID": lambda text: text.replace('rdf:about="#_', 'rdf:ID="_'),
    "urn": lambda text: text.replace('"#_', '"urn:uuid:'),
    "no hash": lambda text: text.replace('"#_', '"_'),
    "no underscore": lambda text: text.replace('"#_', '"#'),
    "base": lambda text: text.replace("<rdf:RDF", '<rdf:RDF xml:base="urn:uuid:"'),
    "digits": lambda text: text.replace(">true<", ">1<").replace(">false<", ">0<"),
    "capitals": lambda text: text.replace(">true<", ">True<").replace(">false<", ">FALSE<"),
    "spaces": lambda text: re.sub(r">([\w.]+)</cim", r">\n  \1\n</cim", text),
    "quotes": lambda text: text.replace('"', "'"),
    "cdata": lambda text: text.replace(">false<", "><!-- so --><![CDATA[false]]><"),
    "attribute": lambda text: re.sub(r"><(cim:Equipment.inService)>false</\1>", r' \1="false">', text),
    "description": lambda text: re.sub(r"cim:Equipment(?=[ >])", "rdf:Description", text),
    "entity": lambda text: '<!DOCTYPE rdf:RDF [<!ENTITY no "false">]>' + text.replace(">false<", ">&no;<"),
}


def sample(model):
    model.line("out", "AB")
    model.line("in", "AB")
    model.breaker("open", "AB", opened=True)
    model.load("load", "B", 5 + 1j)
    model.shunt("shunt", "B")
    model.take_out("out")
    return model.files()


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_spelling_of_the_ssh_changes_nothing(model, read_model, assert_same, spelling):
    files = sample(model)
    respelled = SPELLINGS[spelling](files["SSH"])
    assert respelled != files["SSH"]
    grid = read_model(files | {"SSH": respelled})
    assert_same(grid, read_model(files))
    assert grid.branches.id[~grid.branches.in_service].tolist() == ["out", "open"]
    assert grid.buses.load_mw.sum() == 5


def test_ids_keep_the_spelling_that_defines_them(read_model):
    files = sample(Cgmes())
    files["EQ"] = files["EQ"].replace('rdf:ID="_', 'rdf:about="urn:uuid:')
    branches = read_model(files).branches
    assert branches.id[~branches.in_service].tolist() == ["urn:uuid:out", "urn:uuid:open"]


def test_an_id_with_escaped_characters_is_found(read_model):
    model = Cgmes()
    model.line("a%23b+c", "AB")
    model.take_out("a%23b+c")
    branches = read_model(model).branches
    assert (branches.id.tolist(), branches.in_service.tolist()) == (["a#b c"], [False])


def test_an_equivalent_branch_may_have_a_base_voltage_that_the_boundary_repeats(model, read_model):
    model.define("EQ_BD", "BaseVoltage", "kv", BaseVoltage_nominalVoltage=100)
    model.add("EquivalentBranch", "it", "AB", EquivalentBranch_r=0, EquivalentBranch_x=5)
    grid = read_model(model)
    assert grid.branches.x_pu[grid.branch_row["it"]] == pytest.approx(0.05)


@pytest.mark.parametrize("text", ["", "<a>", "<a/>"])
def test_a_file_that_is_no_profile_is_named(read_model, text):
    assert noted(read_model(sample(Cgmes()) | {"SV": text}), "were not read: SV.xml")


def test_a_profile_that_is_cut_short_is_refused_with_its_line(read_model):
    files = sample(Cgmes())
    with pytest.raises(InputError, match=r"TP\.xml is not well-formed XML: .* line \d+"):
        read_model(files | {"TP": files["TP"][:-20]})


def test_an_entity_reads_no_other_file(read_model, tmp_path):
    (other := tmp_path / "status.txt").write_text("false")
    files = sample(Cgmes())
    text = f'<!DOCTYPE rdf:RDF [<!ENTITY no SYSTEM "{other.as_uri()}">]>' + files["SSH"].replace(">false<", ">&no;<")
    with pytest.raises(InputError, match=r"SSH\.xml is not well-formed XML: undefined entity"):
        read_model(files | {"SSH": text})


def test_entities_that_multiply_are_refused(read_model):
    files = sample(Cgmes())
    entities = "".join(f'<!ENTITY e{level + 1} "{f"&e{level};" * 10}">' for level in range(7))
    text = f'<!DOCTYPE rdf:RDF [<!ENTITY e0 "false">{entities}]>' + files["SSH"].replace(">false<", ">&e7;<")
    with pytest.raises(InputError, match=r"SSH\.xml is not well-formed XML: limit on input amplification"):
        read_model(files | {"SSH": text})
