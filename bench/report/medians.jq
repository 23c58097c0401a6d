# Turns the runs that scripts/compare has recorded into one row for each store and workload.

def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;

def three_digits: pow(10; 2 - (log10 | floor)) as $scale | (. * $scale | round) / $scale | . * 1e6 | round / 1e6;

def figure($side): map(select(.side == $side) | .per_s // .p50_ms // .seconds) | median;

def medians:
    group_by([.store != "sqlite", (.workload as $name | ["sequence", "fanout", "long", "latency"] | index($name))])
    | map(figure("outlast") as $ours | figure("peer") as $theirs | (length / 2 | floor) as $pairs | .[0] | {
        store, workload, $pairs,
        outlast: ($ours | three_digits),
        peer: ($theirs | three_digits),
        unit: (if .per_s then "/s" elif .p50_ms then "ms" else "s" end),
        ratio: (if .per_s then $ours / $theirs else $theirs / $ours end | three_digits),
    });
