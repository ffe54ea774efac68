"""The models for counts: a whole replicate of 20 studies against R's fit alone, and how time and memory grow."""

from functools import partial

from measuring import HERE, command, drawn, in_r, in_turns, judge, linear, ratio, replicate_seconds, same

SCENARIO = HERE / "counts.yaml"
TABLES = "ai = events1, n1i = n, ci = events0, n2i = n, data = d"
BETA_BINOMIAL = """lme4::fixef(glmmTMB::glmmTMB(
    cbind(y, n - y) ~ trt, with(d, data.frame(y = c(events1, events0), n, trt = rep(1:0, each = nrow(d)))),
    family = glmmTMB::betabinomial()))$cond[['trt']]"""


def _ours(model: str, replicates: int, studies: int = 20) -> tuple[float, float]:
    """Return a replicate's CPU seconds, and the first one's estimate."""
    seconds, rows = replicate_seconds(SCENARIO, replicates, model=[model], studies=studies)
    return seconds, rows.estimate[0]


def counts() -> None:
    for model, replicates, peer, work, repeats, goal, tolerance in [
        ("mantel_haenszel", 50_000, "rma.mh", f"metafor::rma.mh({TABLES})$b[1]", 200, 100, 1e-9),
        ("peto", 50_000, "rma.peto", f"metafor::rma.peto({TABLES})$b[1]", 200, 100, 1e-9),
        ("binomial_normal", 1000, "rma.glmm", f"metafor::rma.glmm({TABLES}, measure = 'OR')$b[1]", 2, 200, 2e-3),
        ("beta_binomial", 1000, "glmmTMB", BETA_BINOMIAL, 5, 100, 1e-4),
    ]:
        ours, theirs = partial(_ours, model, replicates), partial(in_r, work, drawn(SCENARIO, model=[model]), repeats)
        seconds = in_turns(lambda ours=ours: ours()[0], lambda theirs=theirs: theirs()[0])
        ratio(f"a replicate with {model}, against {peer}", *seconds, goal)
        same("estimates", _ours(model, 1)[1], theirs()[1], tolerance)


def conditional_counts() -> None:
    """R takes many seconds for these, so it has one turn."""
    for model, replicates, method in [("conditional", 10_000, "EE"), ("hypergeometric_normal", 1000, "ML")]:
        work = f"metafor::rma.glmm({TABLES}, measure = 'OR', model = 'CM.EL', method = '{method}')$b[1]"
        our_seconds, our_estimate = _ours(model, replicates)
        seconds, estimate = in_r(work, drawn(SCENARIO, model=[model]))
        ratio(f"a replicate with {model}, against rma.glmm's CM.EL", our_seconds, seconds, 200)
        same("estimates", our_estimate, estimate, 2e-3)


def counts_growth() -> None:
    for model, replicates in [("mantel_haenszel", 500), ("hypergeometric_normal", 3), ("binomial_normal", 10)]:
        sizes = [(100 * replicates, 20), (10 * replicates, 200), (replicates, 2000)]
        times = [_ours(model, count, studies)[0] for count, studies in sizes]
        linear(f"{model} with 20, 200 and 2000 studies", times)
    run = "run", SCENARIO, "--set", "model=[binomial_normal]", "--jobs", 1, "--no-report", "--replicates"
    small, large = (command(*run, count)[1] for count in (3000, 30_000))
    judge(f"binomial_normal with 3000 and 30,000 replicates: {small:.2f} and {large:.2f} GB", large < 1.2 * small)


BENCHMARKS = [counts, conditional_counts, counts_growth]
