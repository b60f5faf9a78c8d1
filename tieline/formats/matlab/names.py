"""The names that MATLAB and Octave allow a function."""

import re

_LONGEST = 63
# Octave's reserved words, which include all of MATLAB's. The others begin with an underscore, as no name here does.
_RESERVED = """
    break case catch classdef continue do else elseif end end_try_catch end_unwind_protect endarguments endclassdef
    endenumeration endevents endfor endfunction endif endmethods endparfor endproperties endspmd endswitch endwhile
    for function global if otherwise parfor persistent return spmd switch try until unwind_protect
    unwind_protect_cleanup while
"""


def function_name(wanted: str) -> str:
    """`wanted` itself if it is legal, and otherwise a legal name like it."""
    name = re.sub(r"\W", "_", wanted, flags=re.ASCII)
    if not name[:1].isalpha() or name in _RESERVED.split():
        name = f"case_{name}"
    return name[:_LONGEST]
