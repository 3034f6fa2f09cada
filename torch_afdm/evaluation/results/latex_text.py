"""Text as LaTeX that pdfLaTeX compiles without a package, in its default font encoding."""

import re
import unicodedata

_SPECIAL = {c: f"\\{c}" for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    # After a row's end, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
}
# Signs that it has in mathematics alone, each before its command.
_SIGNS = r"""
    ≤ \leq  ≥ \geq  ≠ \neq  ≈ \approx  ≃ \simeq  ≅ \cong  ≡ \equiv  ∼ \sim  ∝ \propto  ≪ \ll  ≫ \gg
    √ \surd  − -  ∓ \mp  ∞ \infty  ∑ \sum  ∏ \prod  ∫ \int  ∂ \partial  ∇ \nabla  ∆ \Delta  ⋅ \cdot
    ∗ \ast  ∘ \circ  ⊕ \oplus  ⊗ \otimes  ∈ \in  ∉ \notin  ∩ \cap  ∪ \cup  ⊂ \subset  ∅ \emptyset
    ∠ \angle  ⊥ \perp  ∥ \parallel  ↑ \uparrow  ↓ \downarrow  ↔ \leftrightarrow  ⇒ \Rightarrow
    ′ '  ℓ \ell  ⟨ \langle  ⟩ \rangle  ⁄ /  ς \varsigma  ϕ \phi  ϑ \vartheta  ϵ \epsilon
""".split()  # noqa: RUF001, SIM905
_MATHEMATICS = dict(zip(_SIGNS[::2], _SIGNS[1::2], strict=True))
_NEED_T1 = "«»„ÐÞðþĄąĐđĘęĮįŊŋŲų"
# What it reads as it is: most Latin letters, and common signs.
_NATIVE = re.compile(f"(?![{_NEED_T1}ĦħĸĿŀŉŦŧ])[ -~¡-¬®-žȘ-ț–—‘’“”†‡•…‰€™←→]")  # noqa: RUF001
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_LOOKS_LATIN = dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧĐđÐ«»„‐‑", "oABEZHIKMNOPTXDdD“”“--", strict=True))  # noqa: RUF001


def to_text(words: str) -> str:
    """Return words as LaTeX's text.

    A letter that the default encoding lacks stays as it is for a document that can set it.
    Another document gets the letter without its accent, or else its number.
    """
    composed = unicodedata.normalize("NFC", " ".join(words.split()))
    return re.sub("-(?=-)", "-{}", "".join(map(_for_any_engine, composed)))


def _for_any_engine(c: str) -> str:
    plain = _character(c)
    if c in _NEED_T1:  # That encoding has the ogonek, \k, and so do XeLaTeX and LuaLaTeX.
        return rf"\ifcsname\encodingdefault\string\k\endcsname {c}\else {plain}\fi{{}}"
    if unicodedata.category(c) in ("Ll", "Lu", "Lo") and plain != c and "$" not in plain:
        return rf"\ifdefined\Umathchar {c}\else {plain}\fi{{}}"
    return plain


def _character(c: str) -> str:
    c = _LOOKS_LATIN.get(c, c)
    if c in _SPECIAL or _NATIVE.fullmatch(c):
        return _SPECIAL.get(c, c)
    if c in _MATHEMATICS:
        return f"${_MATHEMATICS[c]}$"
    if c in _GREEK:
        name = unicodedata.name(c).split()[-1].replace("LAMDA", "LAMBDA")
        return rf"$\{name.title() if c.isupper() else name.lower()}$"
    if unicodedata.category(c) in ("Mn", "Cf"):  # accents that it lacks, and invisible marks
        return ""
    if (parts := unicodedata.normalize("NFKD", c)) == c:
        return f"{{[}}U+{ord(c):04X}]"
    text = "".join(map(_character, parts))
    form = unicodedata.decomposition(c).partition(" ")[0]
    if form in ("<sub>", "<super>"):
        return rf"\text{form.strip('<>')}script{{{text}}}"
    return text
