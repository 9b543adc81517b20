"""Every tolerance and size of the engines, each with its reason.

Unless a comment says otherwise, a distance is in scales (a move over which the model changes much)
and a slope is relative to the price of capital. None of them loosens the certificate, whose
tolerance is `sysrisk_cvx.results.certificate.TOLERANCE`.
"""

from typing import Any

# ---- Floating-point arithmetic

ROUNDING = 1e-15  # the relative error of a few operations
PASS_NOISE = 1e-13  # of a sum over a table, relative to how much it moves with a scale
CANCELLATION = 1e-12  # what is left of terms that should cancel, relative to their size
LARGEST = 1e300  # stands in for an overflow, and still allows some arithmetic
PLENTY = 1e30  # times the largest loss: more capital than any model can use
AMPLE = 1e6  # likewise, where that capital still has to be shared out with digits to spare

# ---- Solvers

#: Tighter than Clarabel can promise, so that it goes on for as long as it makes progress.
CLARABEL_TOLERANCES = {
    "tol_gap_abs": 1e-12,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
    "tol_ktratio": 1e-10,
}
#: The retry chain. Shorter steps keep an iterate away from the edge of an exponential cone.
SOLVER_OPTIONS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        {},
        {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3, "max_iter": 400},
        {"max_step_fraction": 0.9, "equilibrate_enable": False, "max_iter": 400},
        {"static_regularization_constant": 1e-11, "max_step_fraction": 0.6, "max_iter": 600},
    ],
    "SCS": [{"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 10_000}],
}
#: On many exponential cones, full steps end in a stall more often than not.
CURVED_STEP = 0.9
LARGE_PROGRAM = 3_000  # rows; from here a first solve skips iterative refinement, 40% of its time
ROWS_A_UNIT_COST = 10  # in a large linear program, whose multipliers are then about 1 / this
LARGE_MASTER = 12_000  # entries of its matrix, from which a master counts as large too
LARGE_COST = 100  # of a large master; it gains two digits, which saves the polishing
#: A master has its own scales, and the solver's would double its iterations.
AS_SCALED = {"equilibrate_enable": False, "iterative_refinement_enable": False}
REFINED = {"iterative_refinement_enable": True}
#: Equations alone take a few iterations. If they conflict, the solver would go on to its limit.
ONLY_EQUATIONS = REFINED | {"max_iter": 15}
#: The solver's regularisation, times a large multiplier, is an error that steps cannot remove.
LESS_REGULARISATION = {"static_regularization_constant": 1e-12}
REMOTE_LIMIT = 1e-3  # a row is at least this share of its right side, so far limits stay in range
RESOLUTION = 1e-10  # of a multiplier; below it, a solver's figure is noise

# ---- The interior-point method for tables

LEAST_TABULAR = 15_000  # rows; on fewer, Clarabel takes under a second, and bears more degeneracy
SHORT_ROW = 6  # terms, up to which the products of a row's terms cost less than keeping the row
MOSTLY_SHORT = 0.75  # of the rows; a table of two columns has about so many
FEW_NEIGHBOURS = 9  # likewise, for a variable
LEAST_PIVOTS = 0.1  # of the unknowns; fewer are not worth a stage of their own
FULL_PATTERN = 0.3  # of a matrix's entries, from which its factors are as good as dense
DENSE_CURVATURE = 15_000  # entries of P, from which dense factors outweigh the steps in Python
INTERIOR_START = 0.1  # the least slack and multiplier; a start of 1 costs a third more steps
WARM_INTERIOR_START = 1e-2  # likewise, near a known solution
PRIMAL_PROXIMAL = 1e-6  # with the next: their product is well above the rounding of a pivot
DUAL_PROXIMAL = 1e-8  # more would hold back the large multipliers of the limits across scenarios
PROXIMAL_SHIFT = (10.0, 1e4)  # the factor from one of them to the other: in a step, and in all
TO_THE_BOUNDARY = 0.99  # of the longest step
CORRECTORS = 2  # a third saves no more than it costs
LONG_INTERIOR_STEP = 0.8  # needs no corrector
LOOK_AHEAD = (1.5, 0.1)  # a corrector aims at a step so many times as long, plus so much
CENTRAL_BAND = 10  # the factor around their goal within which products count as central
INTERIOR_ACCURACY = 1e-12  # as for Clarabel
INTERIOR_PROGRESS = 0.9  # of the least error so far; a step that ends above it is a stall
INTERIOR_STALLS = (20, 3)  # in a row that are borne: before, and after the error is usable
MOST_INTERIOR_STEPS = 150  # three times the usual number

# ---- Polishing and faces

FULL_ACCURACY = 1e-10  # the KKT error at which polishing stops
USABLE_ERROR = 1e-7  # the largest KKT error at which ties can be told from near-ties
ROWS_AT_FULL_ACCURACY = 500  # that error is a sum, so it may grow with a longer program
BLURRED_SLACK = 1e-4  # about the root of a gap; a smaller slack may stand for none
WRONG_ACTIVE_SET = 1e-3  # an error after which further guesses do not recover
POLISH_STEPS = 8  # Newton's method converges in three or four where it does at all
ACTIVE_SET_STEPS = 4  # a row that was misjudged changes sides in the next step
NEWTON_DAMPING = 1e-7  # keeps a step short in directions that nothing else decides
APEX = 1e-6  # nearer than this to its apex, a cone has no tangent
EXP_CONE_EDGE = 1e-9  # likewise for the second entry of an exponential cone
WIDEST_POLISHED_CONE = 64  # rows of a second-order cone whose dense curvature is affordable
FACE_NOISE = 1e-8  # a slack or a relative multiplier below this counts as 0
FACE_ROUNDING = 1e-9  # of a face's equations
STRAINED = 1e6  # an equation's multiplier at which that rounding shows in the nearest point
DEPENDENT = (1e-10, 1e-8, 1e-6)  # the squared angle within which an equation only repeats others
OWN_VARIABLE = 1e-3  # the least entry by which a variable that no other equation has frees its own
MOST_DENSE_EQUATIONS = 1_000_000  # entries; their singular values take under a second
PROJECTION_STEPS = 5  # each shrinks the breach of an independent equation by many digits
NO_MOVE = 1e-11  # an entry of a random unit direction below this is rounding

# ---- Scales

CONSTANT_COLUMN = 1e-9  # of its size: a column that varies less is constant
LEAST_SPREAD = 1e-4  # of a column's size, so that a sure loss leaves digits for its moves
LEAST_UNIT = 1e-6  # likewise, for the one unit of a cone program
LEAST_EXPONENT = 1e-3  # over one unit; a flatter exponential cone looks like a half-space
STEPS_OUT_OF_A_FLAT = (1e-6, 1e-3, 1.0, 1e3)  # units of further loss, until Λ has a slope
OUTGROWN = 100  # times its scale that an amount may lie from its losses before it gets a new one
DEAR = 10  # times the bill, or the cheapest step: the most that a step of an amount may cost
DIVERGED = 1e7  # units from the origin, beyond which a solver's point is no guess at all
LEAST_STATE_SHARE = 1e-9  # of the price, for the amounts of a state of probability 0
ON_A_LIMIT = 1e-11  # an amount this near to a limit or a kink is on it but for rounding
AT_A_LIMIT = 1e-9  # the same, for a split that a program or a formula has found
DROP = 1e-11  # in an empty fund: far below any tolerance, and far above rounding
START_ACCURACY = 0.05  # of the first acceptable point, which only has to give the sizes

# ---- Verdicts

LEAST_BEND = 1e-5  # the least relative change of slopes that a solver tells from none
NARROW_MISS = 1e-8  # a bound that is missed by less is not called infeasible
RUNAWAY = 1e9  # times the size of the losses: a search that gets this far has no optimum
FAR_ALONG = 1e15  # units along a direction, where the conditions must still hold
DIRECTION_NOISE = 1e-6  # of a direction's largest entry: a smaller one is 0
DIRECTION_ERROR = 1e-4  # likewise: more capital by this much makes up for its error

# ---- Choice of the method

MOST_PAID = 400_000  # entries of a table whose payouts a program holds only for the tie rules
CONIC_BYTES = 6_000  # the memory of a conic solve, for each entry of the table
CONSTRAINT_BYTES = 1_500  # the same, for compiling a user's constraints
MOST_BROADCAST = 100_000  # coefficients of a broadcast sum, beyond which it gets a variable
TINY_TABLE = 150  # entries, up to which one cone program is faster than any search
MOST_STATE_AMOUNTS = 2_500  # beyond it, a dense metric over all states costs too much
LEAST_SHARES = (0.0, 1e-3, 1.0, 1.0)  # of the largest scale, in each attempt at decomposition
NARROW_TABLE = 16  # columns, up to which a loop along each row is too short for NumPy
FILLING_STRETCH = 4  # of a block: layers take many short steps, for which threads would queue
MOST_GATHERED = 4_000_000  # entries that a pass copies together instead of skipping the others
MOST_KEPT_PAYOUTS = 8_000_000  # entries that a result keeps, so that its tables share one filling
SAMPLE_ROWS = (1_000, 20_000)  # the least and the most that give the sizes and the start
SAMPLE_ENTRIES = 600_000  # of that sample; a pass over it takes milliseconds
BLOCK_PROGRAM = 2_000  # entries in a program for splits; a larger one needs more iterations
MOST_REFINEMENTS = 40  # of a form of ρ; each adds up to 64 knots

# ---- Scenario generation

SCREENED_ROWS = 60  # a shorter table has too few scenarios to leave out
SCREENED_ENTRIES = 300_000  # a smaller table has passes that cost less than a master
WARM_ENTRIES = 20_000  # the same with a warm start, whose first round is mostly the last
WARM_MARGIN = 0.3  # of a warm start's distance from the typical losses, as the optimum may be less
MOST_CURVED_ROWS = 10_000  # up to here, a master holds a curved tail as singles; beyond, as cuts
MOST_AWAKE = 0.6  # of the scenarios; beyond it Benders decomposition reads the table itself
MOST_DISTINCT = 0.97  # of the scenarios; with fewer distinct ones, a kink would hold many copies
FIRST_SURPLUS = 1.5  # times the scenarios that count at the start, woken beside them
LEAST_SURPLUS = 30  # scenarios, for the worst case and other thin tails
SURPLUS_AN_AMOUNT = 2  # the more amounts an optimum can move, the more scenarios it lifts
MOST_SURPLUS = 0.1  # of the table, for those; more would make a short table look all awake
REHEARSAL_ENTRIES = 8_000  # of a sample whose program takes a quarter of a second
LEAST_REHEARSAL = 100  # rows; fewer would miss the tail of many an institution
REHEARSED_SURPLUS = 0.5  # times the scenarios that a rehearsal wakes, for its error
SCREEN_HAIR = 1e-6  # above the error of an optimum, so that a tie with the edge is seen
LONG_HAIR = 1e-2  # on a long table: above what the tie rules move the amounts
SCREEN_MARGIN = 0.15  # about as far as the amounts move from one round to the next

# ---- Quasi-Newton steps

COARSE_ROWS = 20_000  # the sample on which a long table starts
START_ENTRIES = 100_000  # of that sample at least, where the table is narrow
START_ROWS = 1_000  # the sample on which any other finds its first acceptable point
QUASI_NEWTON_STEPS = 40  # they only have to come close
LONGEST_STEP = 2.0  # until the conditions have shown that they are straight
STRAIGHT = 1e-3  # an excess after a long step that shows this
LEAST_METRIC = 1e-3  # keeps a step finite where nothing bends
METRIC_FLOOR = 0.02  # added to a measured metric, which a sample can leave singular
EXPONENTIAL_FLOOR = 0.25  # holds a step on an exponential to four of its lengths
MOST_CURVATURE = 1e4  # of a measured metric
MOST_SURPRISE = 1e3  # times the foreseen change of slope, beyond which BFGS learns nothing
POWELL_DAMPING = 0.2  # the value of Powell (1978)
BLOCK_DAMPING = 0.6  # the same for one block of a sparse metric, whose evidence is noisier
BLOCK_SURPRISE = 1.0  # times the foreseen change of a block's slopes: the most that it believes
USUAL_STEP = 0.75  # the quantile of the amounts' steps, to which longer ones are held back
UNUSUAL_STEP = 1.5  # times that; for less, another master is not worth solving
#: Failed steps that are borne, and the metric's growth after one, by whether it is sparse. Blocks
#: learn a little at a time, and each stiffens by itself.
AFTER_FAILURES = {False: (2, 2.0), True: (8, 1.3)}
MOST_DENSE_AMOUNTS = 60  # beyond it the metric is sparse, which learns faster and solves faster
MOST_METRIC_ENTRIES = 22_500  # of a sparse metric; with more, only its diagonal is kept
WIDE_STEP = 0.25  # spans enough kinks to see their average curvature
NARROW_STEP = 1e-5  # balances the truncation and the rounding of a central difference
UNEVEN_BEND = 0.1  # between the two halves of that step; only a kink explains more
SAMPLE_SHARE = 0.01  # of a long table, if that is more than the following; it saves passes
METRIC_PROBES = 24  # with more amounts than this, several share a probe
METRIC_SAMPLE = (200, 1_000)  # the least and the most rows; BFGS mends the error
METRIC_ENTRIES = 1_000_000  # that all probes of a metric read
PIVOTED_SAMPLE = 6_000  # entries of that sample, where each row takes a simplex method
SAME_HESSIAN = 1e-2  # a sampled Hessian is as good after a move of this length
FORMULA_SAMPLE = 200_000  # entries, where a formula gives the Hessian in one pass
HESSIAN_SAMPLE = 3_000  # rows; each Newton step then gains about two digits

# ---- The exact finish

STATIONARY = 1e-9  # the slope that counts as none
PROGRAM_STATIONARY = 1e-8  # the same, where programs give the slopes
ROUNDING_SLOPE = 1e-7  # to which that may rise while steps gain nothing but rounding
NEARLY_STATIONARY = 1e-4  # from here on, the solver's own errors are worth removing
SMALL_AMOUNT = 1e-5  # of the system's size: a smaller amount's slope is judged as if it had this
FEASIBLE = 1e-10  # the excess that counts as none
MASTER_ERROR = 1e-5  # a master's KKT error that still gives a useful step
ROUGH_MASTER = 1e-2  # of the squared dual residual, about a step's gain: an error that it can bear
STALLS = 3  # steps that do not halve the dual residual, after which small scales are suspected
MOST_IDLE_STEPS = 10  # in a row that gain nothing and learn nothing
MOST_ITERATIONS = 400  # ten times what a hard problem takes
LEAST_ZOOM = 1e-4  # beyond it, rounding would be magnified into the master's tolerances
LEAST_TYPICAL = 1e-4  # multiplier of a row that binds; the kinks of long tables have their own
PENALTY_FACTOR = 1.25  # above 1 to be exact, below 2 so that a Newton step is a descent
UNPRICED_CHARGE = 100  # for the excess of a condition that has no multiplier yet
MOST_EXCESS = 30  # that a serious step may add
DESCENT = 0.05  # of its promise that a serious step must keep
GOOD_STEP = 0.5  # of its promise; a step that keeps this much lowers the damping
NEARLY_MET = 0.1  # the excess that it may leave; a step down an exponential leaves 1 / e
FIRST_DAMPING = 0.3  # the metric also holds the kinks and bends that the master now has
NULL_DAMPING = 1e-3  # the least after a null step that found no kink
LEAST_DAMPING = 1e-12  # still keeps the master bounded
MOST_DAMPING = 1e5  # a search that needs more is stuck
HINGES_AN_AMOUNT = 6  # in a first core
HINGE_REACHES = (1, 30, 1_000)  # radii, tried in turn where losses take few values
LEAST_HINGES = 150  # a smaller master is no faster
DEFAULTS_AN_AMOUNT = 2  # likewise; their rows are dense
DEFAULT_REACH = 1.5  # radii, which makes up for the later rounds of contagion
LEAST_DEFAULTS = 100  # likewise
SCENARIOS_AN_AMOUNT = 2  # likewise; at a vertex, about one kink an amount binds
LEAST_SCENARIOS = 6  # likewise
PIECES_AN_AMOUNT = 3  # likewise
LEAST_PIECES = 100  # likewise
FEW_WHOLE_ENTRIES = 500  # of whole scenarios, which then cost a master no more than pieces would
MOST_WHOLE_ENTRIES = 10_000  # that the tie rule may ask for; such a master takes a second
LEAST_PIECED_ENTRIES = 2_000  # a smaller table fits a master whole
BUNDLE_MEMORY = 3  # times the pieces of a core, kept in case the search comes back to them
MOST_PIECES = 10**12  # numbers for one condition's pieces
SLOPE_DIGITS = 12  # in which two tangents of a scenario agree if they are the same piece
CROWDED = 4  # pieces a row, from which few rows are stated whole, or each step would add one
ONE_SIDED = 1e-3  # of a probe, for an amount at a limit
PIECE_PROBES = 8  # directions around an optimum; few scenarios lie on more kinks
MOST_AMOUNT_SINGLES = 60  # one an amount up to this; each is a dense row, and few ever bind
MOST_LEVELS = 50  # densities of a ρ; each lump costs a row of weights
LEAST_SINGLES = 20  # a smaller master is no faster
ROUGH_MOVE = 1e-5  # over a shorter one, the change of a rough system loss is noise
FEW_ROWS = 0.1  # of a table: their tangents are taken out of a known sum, without a new pass
FEW_CURVED_LIFTS = 60  # take part in the Hessian whatever their mass
MOST_CURVED_LIFTS = 300  # beyond it, a dense Hessian in the lifts costs too much
LEAST_JUMP = 1e-7  # the relative change of slope that is a kink and not rounding
PROGRAM_JUMP = 1e-5  # the same, where programs give the slopes
SMOOTH_BEND = 3  # times the length: the second difference that a smooth slope can have
MOST_SMOOTH_BEND = 0.02  # on a long way, a larger one is taken for a kink
CURVED_RADIUS = (1e-4, 0.02)  # the least and the most in which kinks of a curved Λ are sought
FIRST_CURVED_STEP = 1e-2  # is expected of the first master, and sets that radius
SAME_CUT = 1e-12  # in total mass
NO_SWAP = 1e-14  # the mass that rounding alone moves across a rank
SAME_SWAP_SLOPE = 1e-6  # of a swap's terms; its masses are differences, with few digits left
LEAST_SWAPS = 20  # into which a cut of a distortion may fall
SWAPS_AN_AMOUNT = 1  # likewise; at a vertex, at most one tie an amount binds
SMALL_TIE = 4  # scenarios, whose 24 orders the shakes can find
RECENT_CUTS = 6  # are kept even if none of their swaps binds
SAME_SMOOTH_CUT = 1e-3  # nearer cuts of a smooth ρ only repeat its curvature
FARTHEST_CUT = 1e4  # the excess at which a cut's offset is lost in rounding

# ---- Tie rules

AT_A_KINK = 1e-7  # an optimum this near to a kink lies on it
AT_A_CURVED_KINK = 1e-5  # the same where Λ bends, and so fixes the optimum less sharply
MOST_REVISITED = 200_000  # entries of a table that is worth further passes for ties
SHAKES = 24  # without a new cut, after which all are taken to be known
MOST_TIED_CUTS = 64  # n tied scenarios have n! orders, so some limit is needed
MOST_TIED_MASSES = (
    6_400  # that such cuts move in all; 64 orders of a larger tie say next to nothing
)
FLAT = 1e-7  # a curvature below this is none
PROGRAM_FLAT = 1e-4  # the same, where programs give the slopes
BEYOND_A_BEND = 1e-5  # of the widest scale: a bend that ends this near gains nothing measurable
CLEARLY_BENT = 1e-3  # a curvature above this in every direction leaves no tie
SPARE_DRAWS = 3  # random directions beyond those that span a face
FREE_DIRECTION = 1e-6  # the least singular value of a direction that a face leaves free
SPLIT_STEP = 1e-6  # over which a split is linear in its budget
SMOOTH_ROWS = 20_000  # from here the kinks of the distance are so fine that it is smooth
SMOOTH_DISTANCE = 1e-3  # over which its quadratic then errs by the square of this
TIE_STEP = 1e-7  # relative; Newton steps on the distance end here
TIE_SLOPE = 1e-12  # or here, as the error of its gradient; the curvature may be one probability
EDGE_STEP = 1e-6  # Newton steps along a curved edge end here
EDGE_NOISE = 1e-3  # or below this, once they stop shrinking
FARTHEST_PLANE = 3  # the excess beyond which a tangent is taken nearer in
PLANES_A_LOOK = 10  # after so many, a kink is suspected of ending the face
BISECTIONS = 40  # on the way there
MOST_PLANES = 60  # that approach such an edge
SECANT_MEMORY = 0.8  # of a steep secant that the next such step keeps, or it would cross back
LEAST_TIE_CURVATURE = 1e-9  # of the largest; a direction with less changes no scenario's payouts
MOST_TIE_STEPS = 100  # two suffice, unless the least distance lies on a kink
TOLL_DAMPING = 1e-3  # of the least probability; tolls on a fund that is always scarce rise as one
TOLL_GROWTH = 1.4  # of a halved step; twice this is still less than doubling, so no cycle lasts
MOST_TIE_ROUNDS = 80  # each takes in twice the kinks of the last
LIGHT_STATE = 1e-4  # of the heaviest; a lighter one barely shows in a sum over all of them
RARE_SCENARIO = 1e-6  # likewise, for a density
GRAM_NOISE = 1e-14  # of the largest eigenvalue
CEILING_SEARCH = {"xatol": 1e-13, "fatol": 1e-14}  # in logarithms, so to the last digits
AT_AN_EDGE = 1e-13  # of a band of levels: just above their rounding, in the edge of a cover rule
BESIDE_AN_EDGE = 1e-10  # likewise: beyond the error of that edge, and before the next kink
MOST_EDGE_STEPS = 100  # in the search for it; halving alone would take 43
FAINT = 1e-6  # a scenario whose multipliers are all smaller is not resolved
FAINT_MISMATCH = 0.03  # of that: what may separate such multipliers from the slopes

# ---- The certificate

NOT_SCARCE = 1e-8  # of the largest E[ξ]: a budget with a smaller E[ν] is never scarce
PROBE = 3e-3  # units; a longer one sees less through curvature, a shorter through the tolerance
PROBE_STEPS = (1.0, 3e-2, 1e-3)  # of the reach; a long one sees most, unless Λ bends on the way
PROBE_NEAR = 1e-8  # of the reach: a kink that is nearer counts as met
SAME_SLOPE = 1e-9  # the relative difference of slopes that is not worth a probe
DIFFERENCE_STEP = 1e-4  # units, for the one-sided slopes of a cost
EXPOSURE_ROUNDING = 1e-7  # of E[ξ X], which may be a difference of large numbers
NEARLY_BINDING = 1e-3  # the relative slack up to which a user's constraint is examined
