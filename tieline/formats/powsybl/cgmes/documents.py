"""A model's XML files, in the one spelling that pypowsybl reads rightly.

Left to itself it takes `1` for false, fails on a number with spaces round it, and passes in silence over a damaged
file, or over an object whose id is spelled in two ways. A file that needs no change is handed on as it is.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tieline.formats.powsybl.loading import listed
from tieline.model.errors import InputError

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
ID, ABOUT, RESOURCE = f"{_RDF}ID", f"{_RDF}about", f"{_RDF}resource"
_BASE = "{http://www.w3.org/XML/1998/namespace}base"
_BOOLEANS = {"0": "false", "1": "true"}
_FLAGS = {"connected", "open", "normalOpen", "retained", "inService", "normallyInService", "enabled", "controlEnabled"}
_FLAGS |= {"ltcFlag", "regulationCapability", "regulationStatus", "discrete", "exponentModel", "positiveFlowIn"}
# The profiles that define objects, in the order in which they build on each other.
_DEFINING = "EquipmentBoundary", "TopologyBoundary", "Equipment", "Topology"


@dataclass
class Document:
    name: str
    text: str
    root: Element
    changed: bool = False

    @property
    def objects(self) -> Iterator[Element]:
        return (element for element in self.root if local_name(element.tag) != "FullModel")

    @property
    def rank(self) -> int:
        profiles = " ".join(entry.text or "" for entry in self.root.iterfind("{*}FullModel/{*}Model.profile"))
        return next((rank for rank, kind in enumerate(_DEFINING) if kind in profiles), len(_DEFINING))


def parse(texts: Mapping[str, str], source: str) -> tuple[list[Document], list[str]]:
    """The model's documents, those that define objects first, and a note on any other files."""
    documents, others = [], []
    for name, text in texts.items():
        try:
            # Expat fetches no external entity, and limits how far the others expand.
            root = ElementTree.fromstring(text)
        except ElementTree.ParseError as error:
            if "rdf-syntax-ns" in text:
                raise InputError(f"{source}: {name} is not well-formed XML: {error}") from None
            others.append(name)
            continue
        if root.tag == f"{_RDF}RDF" and root.find("{*}DifferenceModel") is None:
            documents.append(Document(name, text, root, "<!DOCTYPE" in text))
        else:
            others.append(name)
    documents.sort(key=lambda document: document.rank)
    _respell_ids(documents)
    for document in documents:
        _respell_values(document)
    _drop_repeated_base_voltages(documents)
    return documents, listed("these files are not whole CGMES profiles, and were not read", others)


def text_of(document: Document, source: str) -> str:
    if not document.changed:
        return document.text
    try:
        return ElementTree.tostring(document.root, "unicode")
    except RecursionError:
        raise InputError(f"{source}: {document.name} is nested too deeply to be CGMES") from None


@lru_cache(maxsize=4096)
def local_name(tag: str) -> str:
    """Without its namespace, and for a property without its class."""
    return tag.rpartition("}")[2].rpartition(".")[2]


def identity(element: Element) -> str:
    """The object's id, as a reference to it is spelled."""
    return f"#{element.get(ID)}" if ID in element.attrib else element.get(ABOUT, "")


def key(reference: str) -> str:
    """What all spellings of an id have in common, pypowsybl's included."""
    bare = reference.strip().rpartition("#")[2].removeprefix("urn:uuid:").lstrip("_")
    return unquote(bare).replace("+", " ").rpartition("#")[2].strip()


def _respell_ids(documents: list[Document]) -> None:
    """Each id keeps the spelling with which its object is defined."""
    spellings: dict[str, str] = {}
    for document in documents:
        for element in document.objects:
            spellings.setdefault(key(spelling := identity(element)), spelling.strip())
    usual = set(spellings.values())
    for document in documents:
        document.changed |= document.root.attrib.pop(_BASE, None) is not None
        for element in document.objects:
            if (spelling := identity(element)) not in usual:
                element.attrib.pop(ID, None)
                element.set(ABOUT, spellings[key(spelling)])
                document.changed = True
            for entry in element:
                if (spelling := entry.get(RESOURCE, "")) and spelling not in usual and key(spelling) in spellings:
                    entry.set(RESOURCE, spellings[key(spelling)])
                    document.changed = True


def _respell_values(document: Document) -> None:
    for element in document.objects:
        for entry in element:
            if entry.text and "IdentifiedObject." not in entry.tag:
                text = entry.text.strip()
                if text in _BOOLEANS and local_name(entry.tag) in _FLAGS:
                    text = _BOOLEANS[text]
                if text != entry.text:
                    entry.text, document.changed = text, True


def _drop_repeated_base_voltages(documents: list[Document]) -> None:
    """pypowsybl makes an equivalent branch twice, and fails, if the model repeats the boundary's base voltage."""
    shared: set[str] = set()
    for document in documents:
        bases = {element: key(identity(element)) for element in document.root.iterfind("{*}BaseVoltage")}
        if document.rank == 0:
            shared.update(bases.values())
        elif repeated := {element for element, name in bases.items() if name in shared}:
            document.root[:] = [element for element in document.root if element not in repeated]
            document.changed = True
