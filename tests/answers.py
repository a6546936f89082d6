"""Every output of every model, worked out again in NumPy and SciPy from the manual's equations.

Each function takes parameters with a first axis of members, and gives outputs by name. An answer
is NaN where this way of working cannot tell it, and infinite where an optional output has none.
States are [..., member, compartment], and may be complex, which gives exact Jacobians.
"""

import numpy as np
from scipy.integrate import quad_vec, solve_ivp
from scipy.interpolate import CubicSpline

UNTIL, TIMES = 4, [0, 1, 3, 4]


def over(top, bottom):
    return np.where(np.real(bottom) == 0, 0, top / np.where(np.real(bottom) == 0, 1, bottom))


def total(values):
    return values.sum(axis=-1, keepdims=True)


def outer(rows, columns):
    return rows[..., :, None] * columns[..., None, :]


def join(*parts):
    return np.concatenate(parts, axis=-1)


def flows(affinity, rows, columns):
    """The share of all partnerships that joins each two groups, from their supplies."""
    rows, columns = over(rows, total(rows)), over(columns, total(columns))
    left = outer(rows, columns) * (1 - affinity)
    random = over(outer(left.sum(-1), left.sum(-2)), total(left.sum(-1))[..., None])
    return outer(rows, columns) * affinity + random


def by_row(flow):
    return over(flow, total(flow))


def newman(flow):
    chance = np.sum(flow.sum(-1) * flow.sum(-2), axis=-1)
    return over(np.einsum("...ii", flow) - chance, np.round(1 - chance, 14))


def correlation(flow, rows, columns):
    rows, columns = rows - total(flow.sum(-1) * rows), columns - total(flow.sum(-2) * columns)
    spread = total(flow.sum(-1) * rows**2) * total(flow.sum(-2) * columns**2)
    return over(np.sum(flow * outer(rows, columns), (-1, -2)), np.sqrt(spread[:, 0].round(20)))


def of_one_mixing(affinity, supply):
    flow, share = flows(affinity, supply, supply), supply / total(supply)
    p, effect = by_row(flow), np.zeros_like(flow)
    for i, j in np.ndindex(flow.shape[1:]):
        step = np.zeros(flow.shape[1:], complex)
        step[i, j] = step[j, i] = 1e-30j
        effect[:, i, j] = by_row(flows(affinity + step, supply, supply))[:, i, j].imag * 1e30
    unreserved = np.sum(outer(share, share) * (1 - affinity), axis=(1, 2), keepdims=True)
    return {
        "assortativity": newman(flow),
        "gupta_q": over(np.einsum("mii->m", p) - 1, np.sum(supply > 0, axis=1) - 1),
        "initial_mixing": p,
        "initial_affinity": affinity,
        "affinity_effect": np.where(unreserved > 0, effect, np.nan),
        "preference": over(p[:, 0, 1], share[:, 1]),
    }


def solve(slope, start, times, rtol=1e-11):
    def flat(_, y):
        return slope(y.reshape(start.shape)).ravel()

    path = solve_ivp(flat, (0, times[-1]), start.ravel(), "DOP853", times, rtol=rtol, atol=1e-12)
    return path.y.T.reshape(-1, *start.shape)


def recorded(observed):
    """Outputs along the way and at the end, from observations [time, member, ...]."""
    return {name: np.moveaxis(values, 0, 1) for name, values in observed.items()} | {
        f"final_{name}": values[-1] for name, values in observed.items()
    }


def jacobian(slope, state):
    steps = 1e-30j * np.eye(state.shape[-1])[:, None]
    return np.moveaxis(slope(state + steps).imag * 1e30, 0, -1)


def rightmost(matrices):
    return np.linalg.eigvals(matrices).real.max(axis=-1)


def rest(slope, start):
    """Where a long run ends, polished by Newton's method, and its slowest rate. NaN if too slow."""
    state = solve(slope, start, [120], 1e-6)[0]
    for _ in range(6):
        move = np.linalg.pinv(jacobian(slope, state)) @ slope(state)[..., None]
        state = np.where(state == 0, 0, state - move[..., 0])
    rate = rightmost(jacobian(slope, state))
    return state, np.where(rate < -0.03, rate, np.nan)


def of_an_epidemic(slope, observe, people, seeded, prevalence):
    """Outputs of the course and of the endemic state. `seeded` makes a state from a prevalence."""
    start, grid = seeded(prevalence[:, None]), np.linspace(0, UNTIL, 50 * UNTIL + 1)
    size = start.shape[-1]

    def tallied(y):
        return join(slope(y[..., :size]), observe(y[..., :size])["incidence"])

    path = solve(tallied, join(start, 0 * people), grid)
    saved, fine = path[50 * np.array(TIMES)], np.linspace(0, UNTIL, 1000 * UNTIL + 1)
    curve = CubicSpline(grid, [observe(y[:, :size])["prevalence"] for y in path])(fine)
    near_top = curve > curve.max(axis=0) - 1e-7
    endemic, rate = rest(slope, seeded(0.5))
    at_rest = observe(endemic) | {"growth_rate": rate, "stable": 1.0 * (rate < 0)}
    return (
        recorded(observe(saved[..., :size]))
        | {f"endemic_{name}": (values.T + 0 * rate).T for name, values in at_rest.items()}
        | {
            "peak_prevalence": curve.max(axis=0),
            "peak_time": np.where(near_top.sum(axis=0) < 30, fine[curve.argmax(axis=0)], np.nan),
            "infections": np.moveaxis(saved[..., size:], 0, 1),
            "cumulative_incidence": path[-1, :, size:],
            "attack_rate": over(path[-1, :, size:], people),
            "overall_attack_rate": path[-1, :, size:].sum(-1) / people.sum(-1),
        }
    )


def of_a_threshold(generations, growth):
    """The shares of R0 are its elasticities, here by differences."""
    r0, steps = rightmost(generations), np.eye(generations.shape[-1])[:, None, :, None] * 1e-5
    up, down = (rightmost(generations * (1 + sign * steps)) for sign in (1, -1))
    second = np.sort(np.linalg.eigvals(generations).real)[:, -2]
    return {
        "r0": r0,
        "r0_contribution": np.where(second < 0.99 * r0, over(up - down, 2e-5 * r0), np.nan).T,
        "growth_rate": growth,
        "disease_free_stable": np.where(abs(growth) > 1e-6, growth < 0, np.nan),
    }


def of_infected(infected, people, incidence):
    return {
        "infected": infected,
        "prevalence": infected.sum(-1) / people.sum(-1),
        "group_prevalence": over(infected, people),
        "incidence": incidence,
    }


def contacts(names, partners, beta, people, recovery, removal, prevalence, given):
    """`partners` gives partnerships per unit time between groups, and what else to observe."""
    incubation, weight = given.get("incubation"), given.get("susceptibility", 1)
    imported = given.get("imported", 0 * people)
    outside = over(imported, people) if imported.ndim == 2 else imported[:, None] / total(people)

    def look(y):
        state = dict(zip(names, np.split(y, len(names), axis=-1), strict=True))
        everyone = sum(state.values())
        pool = everyone if incubation is not None else state["susceptible"] + state["infected"]
        formed, others = partners(pool)
        risk = outer(over(state["susceptible"], pool), over(state["infected"], pool))
        new = weight * ((beta * formed * risk).sum(-1) + outside * state["susceptible"])
        return state | others | of_infected(state["infected"], everyone, new)

    def slope(y):
        now = look(y)
        new, cured = now["incidence"], recovery * now["infected"]
        onsets = new if incubation is None else incubation * now["exposed"]
        change = {
            "susceptible": removal * people - new + (0 if "recovered" in names else cured),
            "exposed": new - onsets,
            "infected": onsets - cured,
            "recovered": cured,
        }
        return join(*(change[name] - removal * now[name] for name in names))

    def seeded(share):
        # Everyone is replaced in the end, so immunity counts only at the real start.
        immune = given.get("initial_immunity", 0) if np.ndim(share) else 0
        shares = {"susceptible": 1 - share - immune, "infected": share, "recovered": immune}
        return join(*(people * shares.get(name, 0) for name in names))

    ill = np.repeat([name in ("exposed", "infected") for name in names], people.shape[1])
    present = np.tile(people > 0, ill.sum() // people.shape[1])
    linear = jacobian(slope, seeded(0))[:, ill][:, :, ill]
    growth = rightmost(np.where(outer(present, present), linear, -99 * np.eye(ill.sum())))
    lasting = (1 if incubation is None else incubation / (incubation + removal)) / (
        recovery + removal
    )
    generations = beta * partners(people)[0] * over(lasting, people)[:, None]
    return of_an_epidemic(slope, look, people, seeded, prevalence) | of_a_threshold(
        generations, growth
    )


def one_sex(names, affinity, population, activity, initial_prevalence, recovery, removal, **given):
    def partners(pool):
        supply = activity * pool
        flow = flows(affinity, supply, supply)
        seen = {"mixing": by_row(flow), "supply": supply, "realised_activity": activity + 0 * pool}
        return flow * total(supply)[..., None], seen

    beta, incubation, answers = given.get("transmission"), given.get("incubation"), {}
    lasting = (1 if incubation is None else incubation / (incubation + removal)) / (
        recovery + removal
    )
    if beta is None:
        beta = given["r0"] / rightmost(partners(population)[0] * over(lasting, population)[:, None])
        answers = {"transmission": beta, "realised_r0": given["r0"]}
    beta, supply = beta.reshape(beta.shape + (1,) * (3 - beta.ndim)), activity * population
    if population.shape[1] == 2:
        answers["critical_preference"] = critical(beta[..., 0] * activity * lasting, supply)
    if incubation is None:
        # The immune take no partners.
        supply = supply * (1 - given.get("initial_immunity", 0))
    return (
        answers
        | of_one_mixing(affinity, supply)
        | {"activity_correlation": correlation(flows(affinity, supply, supply), activity, activity)}
        | contacts(names, partners, beta, population, recovery, removal, initial_prevalence, given)
    )


def critical(alone, supply):
    """det(K - I) is linear in psi. Its zero counts if the mixing is valid and R0 is then 1."""
    share = supply / total(supply)

    def generations(psi):
        return alone[..., None] * (
            np.eye(2) + np.reshape(psi, (-1, 1, 1)) * (share[:, None] - np.eye(2))
        )

    at_0, at_1 = (np.linalg.det(generations(psi) - np.eye(2)) for psi in (0, 1))
    psi = over(at_0, at_0 - at_1)
    exists = (generations(psi).min(axis=(1, 2)) >= 0) & (rightmost(generations(psi)) < 1 + 1e-9)
    edge = (abs(generations(psi)).min(axis=(1, 2)) < 1e-9) | (abs(at_0 - at_1) < 1e-9)
    return np.where(edge, np.nan, np.where(exists, psi, np.inf))


def couples(given, free):
    """Partnerships formed by the free men and women, whose targets meet at their geometric mean."""
    men, women = np.split(free, 2, axis=-1)
    his, hers = given["male_activity"] * men, given["female_activity"] * women
    formed = flows(given["affinity"], his, hers) * np.sqrt(total(his) * total(hers))[..., None]
    return formed, {
        "realised_male_activity": over(formed.sum(-1), men),
        "realised_female_activity": over(formed.sum(-2), women),
        "male_mixing": by_row(formed),
        "female_mixing": by_row(formed.swapaxes(-1, -2)),
    }


def both(given, name):
    return join(given[f"male_{name}"], given[f"female_{name}"])


def crossed(to_men, to_women):
    return np.block([[0 * to_men, to_men], [to_women, 0 * to_women]])


def of_two_sexes(given, answers):
    free = both(given, "population") * (1 - given.get("initial_immunity", 0))
    formed, seen = couples(given, free)
    flow = formed / formed.sum(axis=(1, 2), keepdims=True)
    activities = seen["realised_male_activity"], seen["realised_female_activity"]
    for stage in ("", "final_", "endemic_"):
        men, women = np.split(answers[f"{stage}infected"], 2, axis=-1)
        answers |= {f"{stage}infected_males": men, f"{stage}infected_females": women}
    return answers | {
        "initial_mixing": seen["male_mixing"],
        "initial_affinity": given["affinity"],
        "assortativity": newman(flow),
        "activity_correlation": correlation(flow, *activities),
    }


def two_sex(names, **given):
    def partners(pool):
        formed, seen = couples(given, pool)
        return crossed(formed, formed.swapaxes(-1, -2)), seen

    beta = crossed(given["female_to_male"], given["male_to_female"].swapaxes(1, 2))
    rates = (both(given, name) for name in ("population", "recovery", "removal"))
    answers = contacts(names, partners, beta, *rates, given["initial_prevalence"], given)
    return of_two_sexes(given, answers)


def pairs(**given):
    """Two groups of each sex. Singles are [ill, group], and pairs [he ill, she ill, his, hers]."""
    people, recovery, removal = (both(given, x) for x in ("population", "recovery", "removal"))
    weight, parting = given.get("susceptibility", 1 + 0 * people), given["dissolution"]
    to_her = given["male_to_female"] * weight[:, None, 2:]
    to_him = given["female_to_male"] * weight[:, :2, None]
    he_dies, she_dies = removal[:, :2, None], removal[:, None, 2:]
    he_heals, she_heals = recovery[:, :2, None], recovery[:, None, 2:]

    def unpack(y):
        paired = np.moveaxis(y[..., 8:].reshape(*y.shape[:-1], 2, 2, 2, 2), (-4, -3), (0, 1))
        return np.stack([y[..., :4], y[..., 4:8]]), paired

    def members(paired, he=1, she=1):
        return join((he * paired.sum(1)).sum(-1), (she * paired.sum(0)).sum(-2))

    def look(y):
        single, paired = unpack(y)
        everyone, all_pairs = single + members(paired), paired.sum((0, 1))
        new = join((to_him * paired[0, 1]).sum(-1), (to_her * paired[1, 0]).sum(-2))
        seen = of_infected(everyone[1], everyone.sum(0), new) | couples(given, single.sum(0))[1]
        for ill, health in enumerate(("susceptible", "infected")):
            seen[f"{health}_single_males"], seen[f"{health}_single_females"] = np.split(
                single[ill], 2, -1
            )
        for kind, name in zip(np.ndindex(2, 2), ("un", "female_", "male_", "both_"), strict=True):
            seen[f"pairs_{name}infected"] = paired[kind]
        share = 2 * all_pairs.sum((-1, -2)) / everyone.sum((0, -1))
        return seen | {"pairs": all_pairs, "people": everyone.sum(0), "paired_share": share}

    def slope(y):
        single, paired = unpack(y)
        health = over(single, single.sum(0))
        new = couples(given, single.sum(0))[0] * outer(health[:, None, ..., :2], health[..., 2:])
        singles = members(paired, parting + she_dies, parting + he_dies) - members(new)
        singles += np.stack([removal * people + recovery * single[1], -recovery * single[1]])
        change = new - (parting + he_dies + she_dies) * paired
        for old, later, rate in [
            *(((1, she), (0, she), he_heals) for she in (0, 1)),
            *(((he, 1), (he, 0), she_heals) for he in (0, 1)),
            ((0, 1), (1, 1), to_him),
            ((1, 0), (1, 1), to_her),
        ]:
            change[old] -= rate * paired[old]
            change[later] += rate * paired[old]
        change = np.moveaxis(change, (0, 1), (-4, -3)).reshape(*y.shape[:-1], 16)
        return join(*(singles - removal * single), change)

    def seeded(share):
        return join(people * (1 - share), people * share, np.zeros((len(people), 16)))

    resting = rest(slope, seeded(0))[0]
    linear = jacobian(slope, resting)
    course = of_an_epidemic(slope, look, people, seeded, given["initial_prevalence"])
    ill = np.r_[4:8, 12:24]
    growth = rightmost(linear[:, ill][:, :, ill])
    # R0 is for the wholly susceptible.
    to_her, to_him = given["male_to_female"], given["female_to_male"]
    linear = jacobian(slope, resting)
    her_alone, him_alone, together = 12 + np.arange(4), 16 + np.arange(4), 20 + np.arange(4)

    def caused(single, alone, rate):
        """Cases from one who is infected in a pair: the rate times the time with the healthy."""
        life = np.r_[alone, together, single]
        return rate.reshape(-1, 4, 1) * np.linalg.inv(-linear[:, life][:, :, life])[:, :4, 4:8]

    generations = crossed(caused([6, 7], her_alone, to_him), caused([4, 5], him_alone, to_her))
    answers = of_a_threshold(generations, growth)
    shares = answers["r0_contribution"].reshape(-1, 2, 2, 2)
    answers["r0_contribution"] = join(shares[:, 0].sum(-1), shares[:, 1].sum(-2))
    return of_two_sexes(given, answers | course)


def marriage(male_population, female_population, pairing, dissolution, removal, recruitment):
    def slope(y):
        men, women, wed = np.moveaxis(y, -1, 0)
        net = pairing * over(2 * men * women, men + women) - dissolution * wed
        singles = [recruitment - net + removal * (wed - own) for own in (men, women)]
        return np.stack([*singles, net - 2 * removal * wed], axis=-1)

    start = np.c_[male_population, female_population, 0 * pairing]
    men, women, wed = np.moveaxis(solve(slope, start, TIMES), -1, 0)
    seen = {"single_males": men, "single_females": women, "pairs": wed}
    seen["paired_share"] = 2 * wed / (2 * wed + men + women)
    return recorded(seen) | {"resting_pairs": rest(slope, start)[0][:, 2]}


def age_pairs(max_age, pairing, dissolution, male_removal, female_removal, fertility):
    """Two classes of age and the old, Ross's mixing, and 1,000 of each sex."""
    rate, older = (2 / max_age)[:, None, None], np.array([[0, 0, 0], [1, 0, 0], [0, 1, 1]])
    ageing = rate * (older - np.eye(3))
    part, his, hers = (rate[:, None] for rate in (dissolution, male_removal, female_removal))

    def unpack(y):
        return y[..., :3], y[..., 3:6], y[..., 6:].reshape(*y.shape[:-1], 3, 3)

    def slope(y):
        men, women, wed = unpack(y)
        new = outer(men / total(men), pairing[:, None] * women)
        born = total(fertility * wed.sum(-2)[..., :2]) * [1, 0, 0]
        men, women = (
            born
            + (ageing @ own[..., None])[..., 0]
            - dies * own
            + (part + widowed) * wed.sum(axis)
            - new.sum(axis)
            for own, dies, widowed, axis in ((men, his, hers, -1), (women, hers, his, -2))
        )
        wed = new + rate * (older @ wed @ older.T - wed) - (part + his + hers)[..., None] * wed
        return join(men, women, wed.reshape(*y.shape[:-1], 9))

    def daughters(growth):
        leaving = pairing + male_removal + dissolution

        def born(share):
            age = share * max_age
            paired = pairing / leaving * -np.expm1(-leaving * age)
            return (
                fertility[:, int(share > 0.5)] * paired * np.exp(-(growth + female_removal) * age)
            )

        return max_age * quad_vec(born, 0, 1, points=[0.5])[0]

    growth = -female_removal
    for _ in range(12):
        logs = np.log(daughters(growth + 1e-30j))
        growth = growth - logs.real / (logs.imag * 1e30)
    path = solve(slope, np.tile(np.r_[500, 500, 0, 500, 500, np.zeros(10)], (len(his), 1)), TIMES)
    (men, women, wed), heads = unpack(path), np.repeat([1, 2], [6, 9])
    seen = {"single_males": men, "single_females": women, "pairs": wed, "people": path @ heads}
    seen["growth"] = slope(path) @ heads / seen["people"]
    seen["paired_share"] = 2 * wed.sum((-1, -2)) / seen["people"]
    seen["male_mixing"] = by_row(outer(men, women))
    return recorded(seen) | {"growth_rate": growth, "net_reproduction": daughters(0)}


def mating(affinity, allele_frequency, initial_recessive):
    supplies, recessive, q = [], initial_recessive, allele_frequency
    for _ in range(UNTIL + 1):
        supplies.append(np.c_[1 - 2 * q + recessive, 2 * (q - recessive), recessive])
        recessive = [0, 0.5, 1] @ flows(affinity, supplies[-1], supplies[-1]) @ [0, 0.5, 1]
    saved = np.array(supplies)[TIMES]
    seen = {"supply": saved, "mixing": by_row(flows(affinity, saved, saved))}
    return of_one_mixing(affinity, saved[0]) | recorded(
        seen | {"recessive_homozygotes": saved[..., 2]}
    )


def a_couple(joined, dissolution):
    """Two people who always seek, and who part never or at once, leave nothing to chance."""
    steps = np.array(TIMES)[:, None]
    formed = np.where(dissolution == 1, (steps + 1) // 2, steps > 0)
    begun = (formed > 0)[..., None, None]
    return recorded(
        {
            "partnerships": formed[..., None, None] * joined,
            "realised_mixing": begun * joined,
            "expected_mixing": begun * np.full(joined.shape, 1 / len(joined)),
            "correlation": 0 * formed,
            "paired_share": np.where(dissolution == 1, steps % 2, steps > 0),
            "mean_partners": formed,
        }
    )
