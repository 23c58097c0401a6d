# Draws the ratios of the runs that scripts/compare has recorded, as SVG on a logarithmic scale.

include "medians";

def x: 190 + 150 * log10 | round;
def text($x; $y; $anchor): "<text x=\"\($x)\" y=\"\($y)\" text-anchor=\"\($anchor)\">\(. | @html)</text>";

(map(.engine // empty)[0] // "the peer") as $peer | medians | (44 + 26 * length) as $bottom |
"<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 680 \($bottom + 28)\" width=\"680\" font-family=\"sans-serif\" font-size=\"13\" fill=\"#222\">",
"<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>",
("How many times faster Outlast is than \($peer) (logarithmic scale)" | text(340; 22; "middle")),
((1, 10, 100, 1000) | x as $x | "<path d=\"M\($x) 36V\($bottom)\" stroke=\"#ccc\"/>", ("\(.)×" | text($x; $bottom + 17; "middle"))),
(to_entries[] | (43 + 26 * .key) as $y | .value | ([.ratio, 1] | max | x) as $stop |
    ({sqlite: ["SQLite", "#2f6fb3"], postgres: ["Postgres", "#d9822b"]}[.store]) as [$store, $colour] |
    ("\($store), \(.workload)" | text(180; $y + 14; "end")),
    "<rect x=\"190\" y=\"\($y)\" width=\"\($stop - 190)\" height=\"19\" fill=\"\($colour)\"/>",
    ("\(if .ratio < 10 then .ratio * 10 | round / 10 else .ratio | round end)×" | text($stop + 6; $y + 14; "start"))),
"</svg>"
