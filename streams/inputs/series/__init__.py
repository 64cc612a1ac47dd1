"""From the spans that readers give to rows on a community's intervals, in order of time."""
