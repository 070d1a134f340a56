"""The constants of the estimator that docs/method.md states, each with its reason. Numbers cite that page.

A spread is a robust standard deviation (1.3). Tolerances, the sizes of samples and of default bases,
and the thresholds of reports stand at the top of the module that uses them.
"""

# Outliers (1.4). The check loss is straight out there, so pulling a response in changes no
# minimiser, but keeps one value from swamping a sum.
WINSORISING_BOUND = 30.0  # in spreads: beyond any residual that a fit could want to reach
PRECISION_BOUND = 1e6  # in spreads: beyond this, a response only costs floating-point digits

# Far-off values of a covariate (docs/formulas.md).
FAR_OFF_GAP = 3.0  # over the range of the rest: with a wider gap, most of an even basis is wasted
FEW_FAR_OFF = 5  # distinct values, or 1% of them; more are a second cluster, with its own curve

# Residuals (1.3).
MOST_USED = 0.8  # caps edf / n and a row's leverage, so that corrections in 1 / (1 - u) stay finite
WIDEST_PROBIT_ERROR = 0.5  # for a τ beyond the data, a wider window would pull it inwards
SPARSITY_REACH = 4.0  # standard errors, times n^0.1: a density's window must narrow more slowly
WIDEST_SPARSITY_REACH = 0.8  # probits: wider, and the window would not be about this quantile
FINEST_NOISE = 1e-8  # over the response's spread: data with no noise still need a bandwidth
CHECK_CURVATURE = 0.4  # of the mean check loss near its minimum, times the spread

# Ties. Smoothing assumes a density, which an atom lacks.
HEAVY_TIES = 0.15  # the share of rows at one response from which it is an atom
FINEST_TIED_NOISE = 0.05  # over the response's spread: an atom must not shrink the bandwidth to 0

# The pilot's ψ function (2.4). The first kink and the first width are the ones to beat.
PSI_WIDTHS = (2.0, 1.0, 4.0)  # in spreads: from near the median to near least squares
CENTRE_KINKS = (0.5, 0.05, 0.2, 0.8, 0.95)  # off the median is far more efficient under skew
OFF_CENTRE_COST = 0.1  # in log variance: such a kink is biased where the noise changes its form
SIGMA_KINKS = (0.8, 0.5, 0.95)  # log |residual| has a long left tail, which says little

# The pilot's spread (2.6), (2.7).
SIGMA_GAMMA = 1.5  # shrinks log σ harder than its likelihood would: its errors reach every tail
SMALLEST_RESIDUAL = 0.02  # in spreads, so that a zero has a logarithm
SMALLEST_PER_USED = 2.0  # times edf / n, added to that: a few residuals are small by overfitting
SIGMA_ROUNDS = 4  # of spread, then centre: a strong change in spread spoils the first centre
SETTLED_LOG_SIGMA = 0.35  # root mean square change that makes another round needless
LOG_SIGMA_DEPTH = 13.0  # below the top of log σ: deeper, and the top's weights drown in rounding
# A fit can pass through a row far from all others, whose σ then falls until it outweighs the rest.
ROWS_AT_LEAST_SIGMA = 5  # so many must share the smallest σ,
LONE_SIGMA_DEPTH = 0.5  # to within this much in its logarithm

# The pilot's shape (2.8) to (2.11).
FEWEST_FOR_SHAPE = 150  # rows: fewer cannot tell a change of skewness from one of spread
AMPLE_FOR_SHAPE = 50_000  # rows: a change that such a sample cannot show is left to the departure
SHAPE_ROWS_BEYOND = 10  # the outermost quantile that a score looks at has so many rows beyond it
SHAPE_EVIDENCE = 1.5  # log Bayes factor, plus the log of the number of terms: six bends are tried
FURTHER_EVIDENCE = -1.0  # a term that changes the shape in one way is likely to in another
MOST_CHANGES = 3  # bends: a fourth is nearly a mixture of the others
SHAPE_GAMMA = 0.4  # shrinks less than the likelihood would: a flattened peak biases every centile
SHAPE_MISFIT = 1.5  # how far, at one τ, a real change may differ from the bend that stands for it
STRETCHES = (0.5, 4.0)  # limits on the factor by which a change of shape multiplies σ

# Few rows (2.12).
CROWDING = 8.0  # each λ that is chosen costs about as much as so many rows
MOST_CROWDING = 2.0  # times the log of the number of λ: what the largest chance effect reaches
FREE_SHARE = 0.25  # of the rows: with more unpenalised columns, those are shrunk too
COLUMNS_PER_ROW = 2.0  # of all default curves together, at the start: more only cost time
COLUMNS_FOR_CHOICE = 600  # of all default curves together, since each choice takes several pilots

# The departure (3.2), (3.3).
BANDWIDTH = 3.0  # α over s (edf / n)^⅓: wide for low variance, as calibration removes the bias
SPARSE_TAIL = 3.0  # α follows the local spread once that is this many times the overall one
SCHEDULE = (4, 2, 1)  # α at each stage, over its goal
NEGLIGIBLE_SPREAD_EFFECT = 1e-2  # a sum of squares below which a term gets no multiplier
ROWS_BEYOND_PER_LINE = 30  # with so many, a parametric column pays half of its extra price (4.4)
NEAR_TAU = 0.051  # so close a τ shares the criterion's basin, and skips the wide stages
NYCHKA_DELTA = 1e-5  # in spreads: the half-width of Nychka's parabola

# The working set (4.5).
WIDE = 120  # columns: with fewer, a search on all of them is as quick
VERY_MANY_LEVELS = 10_000  # past which one expansion stands in for the first stages
VERY_WIDE = 300  # columns, from which the bands also allow for bias only within the set
FIRST_COLUMNS = 8  # that each λ leaves at least half free when the search starts, at most
LEAST_KEPT = 0.1  # of its coefficient: a column that keeps less adds next to nothing to a departure
WORKING_MARGIN = 2.0  # in log λ: the set has room for the search to move so far

# Very many rows (section 15).
SAMPLE_ROWS_PER_COLUMN = 50  # with fewer, the sample's fit is too far off to finish in a step
UNFINISHED = 0.1  # the error that Newton's step may leave, over the estimate's own, in squares

# Calibration (5.1), (5.2).
CALIBRATION_REACH = 2.0  # standard errors to average over: less noise than one order statistic

# Bands (6.3), (6.7). A term that was shrunk away may hide an effect too small to detect, so log λ
# is capped this far past the value that leaves the term about one degree of freedom.
UNDETECTED = 1.5
UNDETECTED_DEPARTURE = 3.0  # further, since the pilot's covariance already allows for one
# The gamma prior on the edf of a departure that was shrunk away (6.7): its shapes, and its scale.
HIDDEN_CURVE, HIDDEN_LINE = 0.3, 0.7  # a line costs one coefficient, so doubt about it is cheap
HIDDEN_CHANGE = 0.7  # more, for a term that is known to change the shape at some τ
HIDDEN_EDF = 4.0
NEARLY_EXACT = 1 / 16  # over α: the loss that looks for bias which smoothing left
JACOBIAN_PENALTY = 1e-2  # over the middle λ: enough only to settle what the rows leave open

# Tests (7.4), (7.5).
SPREAD_EFFICIENCY = 0.5  # of a spread taken from quantiles, against the standard deviation
NORMAL_FROM = 120  # degrees of freedom, where t is within 1% of the normal
PRIOR_BLOCKS = 4.0  # of independent rows, which steady the correlation between τ (18.2)
TESTED_FUNCTIONS = 8  # the smoothest of each curve, which are compared between τ (18.3)
LEFT_OF_PRIOR = (
    1e-3  # of a tested column's curvature, so that columns which repeat others stay finite
)
WELL_FITTED = 0.9  # the edf from which a function is always tested
RANK_SLACK = 0.05  # an edf of 1.01 is a line, and is tested in one direction

# Dependent rows (11.2) to (11.6).
FEWEST_STRETCHES = 8  # of time, that must fit into the data for noise of that memory to be allowed
SLOWEST_NOISE = 0.5  # its memory, over the length of such a stretch
DOUBTFUL_STRETCHES = 6.5  # a share that rests on so few degrees of freedom is doubled,
FEWEST_FREE = 4.0  # and none is taken to rest on fewer than these
ROUGH_EVIDENCE = 6.0  # in log likelihood: in doubt a pattern is noise, which claims less
NORMAL_BOUND = 6.0  # in spreads: outliers must not decide that
LEAST_FREE = 0.02  # degrees of freedom: a stratum with fewer holds only rounding
LEAST_STRATUM = 1e-3  # its mean square, over that of all: copied rows must not get infinite weight
SETTLED_DESIGN_EFFECT = 0.2  # a change in log κ that makes another round needless
FEWEST_SANDWICH_BLOCKS = 20  # stretches, or half as many clusters: fewer give mostly chance
CLEAR_SURPLUS = 1.5  # a term's variance over Γ's: less is chance, and would barely move its λ
MOST_SANDWICH_USED = 0.25  # caps edf / blocks: most columns take little from a block's sum

FEW_CLUSTERS = 15  # with fewer, even bands on t are too narrow if the clusters are unlike
FEW_EFFECTIVE_ROWS = 20  # of a survey: with fewer, a curve can pass through its heaviest rows
FEW_STRETCHES = 10  # rows over their design effect: the same for a series

# Dependence that was not declared (11.8), (11.9). Correlations are those of the residuals' signs.
CLEAR_DEPENDENCE = (0.02, 2e-4)  # correlation and p-value, for check(): it tries many columns
OVERWHELMING_DEPENDENCE = (0.1, 1e-6)  # the same, for fit to warn
FEWEST_LEVELS_TO_TEST = 8  # a factor with fewer belongs in the formula
FUNCTIONS_PER_LEVEL = 0.25  # a curve with more, in a trait of the levels, would hide their effects
SORTED_COVARIATE = 0.7  # as below: rows are sorted by it, if only within groups
SORTED_RESPONSE = 0.3  # rises less falls, over both: such an order was made by the response itself

# Censored responses (12.1) to (12.4), and whole numbers.
SEEN_LEVELS = (0.4, 0.9)  # of the mass that is seen: the unseen tail goes on as between these
LEAST_INFORMATION = 0.01  # a direction that censoring hides has ten times the standard error
LEAST_FOLLOWED = 0.1  # of the rows: with fewer, censoring hides that value
SETTLED_IF_CENSORED = 0.3  # times the usual tolerances: the noise's law and the fit move each other
ROUNDS_PER_ODDS_UNKNOWN = 6  # of σ and centre, times the odds of `unknown_share`
ROWS_TO_PASS = 10  # expected beyond the quantile in a bin, so that none passing is no chance
SLOPE_CHANGE = 0.3  # the prior SD of the change in log slope from one cell of (12.7) to the next
INFLATED_ZEROS = 0.05  # the share of rows from which a pile of zero counts is fitted as censored
FEW_WHOLE_NUMBERS = 0.1  # the share of rows at the second commonest, from which bands suffer

TELLING_EXPOSURE = 0.1  # its own share of η's variance: with less, a line in η adds nothing

# Missing values and unseen labels (16.1).
TELLING_GAPS = 50  # rows that lack a covariate: fewer cannot show their own spread
FEW_GAPS = 20  # and fewer than this cannot show a slope of their own
WORTH_KEEPING = 0.1  # the share of rows lost to missing covariates, from which a fit warns
MANY_LABELS = 20  # levels, past which s(.) shrinks a label's effects,
RARE_LABEL = 10  # as it does if one has fewer rows than this
LEAST_LABEL_GAIN = 5e-3  # the share of the loss that hundreds of levels must save
FEW_REPEATS = 20  # rows whose label was seen before: fewer cannot show that labels matter

# season() (17.1).
LONGEST_STEP = 0.55  # over a cycle's period: it needs two steps, and months are of unequal length
FEWEST_CYCLES = 1.9  # one cycle cannot be told from a trend
CYCLES_TO_DRIFT = 3.9  # with fewer, a drift cannot be told from noise

# trend() beyond the data (17.2) to (17.6).
SHORTEST_MEMORY = 0.2  # in steps: that level is all but the last value
SHORTEST_SLOPE = 2  # the memory, in steps, below which a slope is only noise
SLOPE_REACH = 3.0  # a slope fades over so many standard deviations of the times that gave it
OUTLYING_STEP = 3.0  # spreads, beyond which one value does not move a level any further
EVIDENCE_OF_A_TRIAL = 0.5  # less than a likelihood's, since a mixture beats the best rule
MOST_TRIALS = 100  # independent errors: more would still not describe the future any better
FEWEST_TRIALS = 2  # degrees of freedom of a scale beyond every horizon that was tried
OPTIMISM = 2.0  # over the independent errors: how far their own mixture understates a variance
CARRIED_MIXTURE = 0.8  # the share of one octave's mixture in the next one's prior
LONGEST_TRIAL = 0.4  # over the span of the data
FIRST_ORIGIN = 1 / 3  # of the times: an earlier fit would be far worse than the whole one
HALF_LIVES_TRIED = 8  # older rows have next to no weight
LEAST_SIGMA = 0.1  # over its geometric mean: an additive σ can touch zero

# Recalibration (17.8).
ADAPTATION_RATE = 0.15  # spreads, for one independent row at the median
EXPLICIT_SLACK = 2.0  # spreads, over the number of independent rows: it seldom binds below five
DRAWS_FOR_A_MEAN = 200  # they give its variance to a tenth

# The whole distribution (13.1), (13.2).
# Each level in a tail, and the rows that it needs.
LEVELS = {0.4: 1000, 0.25: 0, 0.1: 0, 0.05: 60, 0.025: 200, 0.01: 500, 0.001: 10_000}
LUMPY_LEVELS = (0.15, 0.2, 0.3, 0.35, 0.4, 0.45)  # a step is placed only to within their spacing
INNERMOST_TAIL = 0.25  # a Pareto tail must not stand in for the bulk
TAIL_ROWS = 100  # beyond the threshold, to tell a tail's shape to about 0.1
TAIL_SHAPE_DOUBT = 0.5  # the prior SD of the shape in bands, which must not rule a heavy tail out
TAIL_SHAPE_DRIFT = 0.09  # the SD of a shape about the pooled one: between rows, and further out
TAIL_SHAPE_RISE = 0.5  # further out, over the threshold's chance: as in normal and Student's laws
UNSEEN_BEND = (
    0.3  # the SD of q'' / q' between two quantiles, in probits: about that of t₃ or a gamma
)
TAIL_SHAPE_PRIOR, TAIL_SCALE_PRIOR = 0.25, 0.7  # standard deviations: from a normal's to t₂'s

# Bases.
FEWEST_TO_SMOOTH = 8  # distinct values: under s(.), a column with fewer is a line
NULL_SPACE_SHRINKAGE = 0.1  # over the smoothest curve's penalty (Marra and Wood 2011)

# Growing a basis (9.1).
GROWTH_EVIDENCE = 2.5  # plus 1 for each doubling: a needless one costs time
STEEP_EVIDENCE = 1.5  # a needless steep end costs almost nothing
MOST_DOUBLINGS = 3  # 20 functions can become 160; time grows with their cube
GROWTH_ROUNDS = 2  # a term that has grown can uncover another's pattern
CLOSE_ENOUGH = 1e-3  # over the response's spread: data with no noise would always ask for more
ROWS_PER_FUNCTION = 4  # at least
VALUES_PER_FUNCTION = 2  # distinct ones, at least, unless they lie on a grid
STEEP_KNOTS = 4  # each halves the interval at a steep end
STEEP_SHARE = 0.5  # of a covariate's values, over which the penalty fades towards a steep end
STEEP_POWER = 3  # the penalty on a root or a logarithm is then about even along x

# Sharp places (9.3).
SHARP_HINT = 14.0  # χ² in one window of the residuals, from which a curve is searched for them
SHARP_EVIDENCE = 10.0  # log Bayes factor: some thousands of places and widths are tried
SHARP_OUTLIER = 3.0  # spreads, beyond which a residual counts no more: a spike needs several rows
MOST_SHARP_PLACES = 12
SHARP_KNOTS = 9  # across each

# Choosing a transform (10.1).
ONE_SPREAD_WEIGHT = 0.1  # enough to choose between transforms that σ(x) makes equally good
TRANSFORM_ERRORS = 1.5  # standard errors by which a transform must beat the identity
LEAST_TRANSFORM_GAIN = 0.005  # a transform must be worth explaining
ROOT_SHIFT = 0.25  # the quantile of the positive responses that a shifted root starts from
PILE_ROWS = 5  # at the smallest or largest value, to make it a bound
PILE_SHARE = 0.5  # over the rows at the next value: with fewer, the response merely tails off

# Prediction in the automatic mode.
REACH = 0.5  # ranges of the response beyond its range: effects that add up may pass it, but not run away
SHARP_EDGE = 0.2  # the span of the last 10 values over the 90 before; 0.9 in a normal tail

# Choosing pairs.
SCREENED_PAIRS = 12  # that go on to the selector
SCREEN_SHARE = 1 / 3  # of the threshold: a few contrasts catch only part of a pair's evidence
PAIR_ROUNDS = 2  # strong pairs hide weaker ones until they are fitted
ROOM_FOR_A_ROUND = 3  # pairs: a further round costs a whole pilot, and its finds are the weakest
MOST_PAIRS = 12  # that a person can read
LARGEST_PAIR = 200  # in coefficients
LEAST_PAIR_GAIN = 1e-3  # log evidence per row: a pair must lower the loss by about 0.1%
SPREAD_PAIR_WORTH = 0.3  # an error in log σ costs the check loss less than one in the centre
WORTH_ADVISING = 0.02  # the share of the loss that check() must see saved, to suggest a change

# The remainder (10.2) to (10.4).
REMAINDER_COVARIATES = 15  # that its metric is offered
REMAINDER_HINT = 3.0  # log likelihood on the patches that makes it worth sorting the covariates
REMAINDER_NEED = 1.0  # log likelihood that each covariate must bring to the metric
SCALE_DOUBT = 2.0  # the prior's standard deviation, in the log of a covariate's scale
WORTH_TURNING = 1.5  # log likelihood for each further number in a full metric, to try one
OVERLAP_ROUGHNESS = 3.0  # in log λ, below one edf for each term: a rougher fit would follow chance
REMAINDER_FUNCTIONS = 330  # at most, since time grows with their cube,
ROWS_PER_FURTHER_FUNCTION = 75  # and one more for so many rows, which can tell finer detail
REMAINDER_EVIDENCE = 4.0  # plus 1 for each covariate, whose scale was chosen on the same rows
LEAST_REMAINDER_GAIN = 4e-3  # log evidence per row: it is harder to read than a pair

# Selection by evidence (docs/selection.md).
EVIDENCE_MARGIN = 1.5  # log evidence beyond the log of the number of candidates
ROWS_PER_PROPOSAL, MOST_PROPOSALS = 30, 12  # a first model that the rows can fit
FINEST_SELECTION_NOISE = 1e-3  # over the response's spread: exact fits would give infinite evidence
LEAST_SCORE_VARIANCE = 0.05  # over τ(1 - τ), for the same reason
NO_EFFECT = 0.1  # in edf: the refit has shrunk such a term away
NEAR_COPY = 0.9  # the rank correlation from which one covariate can stand for another
STAND_IN = 0.7  # the rank correlation from which a report names two terms as one group
CONFINED_SIZE = 0.05  # of all the tests behind the claims that terms act at some τ only
