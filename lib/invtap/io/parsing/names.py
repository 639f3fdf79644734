"""Column names and their usual synonyms."""

from __future__ import annotations

import re
import unicodedata

_SYNONYMS = {
    "from": "from fromnode fromnodeid fromid init initnode tail tailnode a anode nodea nodefrom "
    "source start startnode u fnode",
    "to": "to tonode tonodeid toid term termnode head headnode bnode nodeb nodeto target end "
    "endnode v tnode",
    "link_id": "linkid id link linkno linknumber edgeid",
    "capacity": "capacity cap linkcapacity",
    "free_flow_time": "freeflowtime freeflowtraveltime fftt fft fftime freetime ttff t0 "
    "time traveltime",
    "length": "length len distance dist",
    "toll": "toll",
    "b": "b alpha bpralpha vdfalpha bprb vdfb",
    "power": "power beta bprbeta bprpower vdfbeta vdfpower",
    "a": "a bpra vdfa",
    "link_type": "linktype type roadtype facilitytype roadclass",
    "origin": "origin orig o from fromzone originzone originid ozoneid ozone origtaz otaz "
    "fromtaz source",
    "destination": "destination dest d to tozone destinationzone destinationid dzoneid dzone "
    "desttaz dtaz totaz target",
    "flow": "count counts observed obsvolume flow flows volume vol trips demand total vehicles "
    "flowtotal counttotal volumetotal tripstotal demandtotal totalflow totalcount totaltrips",
    "sd": "sd countsd flowsd std stdev stddev sigma standarddeviation",
    "time": "time traveltime journeytime observedtime measuredtime congestedtime obstime tt",
    "measured_speed": "speed avgspeed averagespeed meanspeed observedspeed measuredspeed obsspeed",
    "time_sd": "timesd speedsd sdtime sdspeed",
    "links": "links linkids",
    "speed": "freespeed freeflowspeed ffspeed speed",
    "lanes": "lanes lane numlanes numberoflanes",
    **{f"vdf_{name}": f"vdf{name}1 vdf{name}" for name in ("fftt", "cap", "alpha", "beta")},
    "node_id": "nodeid node id",
    "x": "x xcoord lon longitude",
    "y": "y ycoord lat latitude",
}
SYNONYMS = {name: tuple(words.split()) for name, words in _SYNONYMS.items()}


def simplified(header: str) -> str:
    """A header without letter case, spaces, punctuation or a unit in brackets."""
    text = re.sub(r"[(\[][^()\[\]]*[)\]]", "", unicodedata.normalize("NFKC", header))
    return "".join(filter(str.isalnum, text.casefold()))
