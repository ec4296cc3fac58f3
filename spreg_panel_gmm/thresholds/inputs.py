"""Cut-offs for the checks of data, formulas and weights."""

# Options

# A confidence level below one half is more likely a significance level, such as 0.05.
LOWEST_COVERAGE = 0.5

# Periods

# Steps between periods count as equal within this share. Years of 365 and of 366 days then do,
# and so do monthly steps written as rounded fractions of a year.
SPACING_TOLERANCE = 0.02
# A number in this range may be a calendar year.
FIRST_YEAR = 1500
LAST_YEAR = 2200
# A step longer than this many shortest steps for each period of the data is a break in the
# series. Reading it as skipped periods would give a panel that is nearly all gaps.
LONGEST_SKIP_PER_PERIOD = 5
# Labels in alphabetical order earn a warning from this many periods on. Two periods are each
# other's neighbours in either order.
FEWEST_PERIODS_TO_MISORDER = 3

# Weights

# The third column of a GWT file is taken for weights, and not for distances, if each row of the
# matrix sums to one within this margin, which allows for weights printed with few digits.
GWT_ROW_SUM_TOLERANCE = 0.05
# Rows are lists of neighbours if this share of all their ids are both a row's unit and someone's
# neighbour. Two nearest neighbours give about 0.9, and links after a row number at most 0.5.
LISTED_NEIGHBOURS_SHARE = 0.6
# Two columns are the ends of links if at least this share of their values are in both.
IDS_AT_BOTH_ENDS_SHARE = 0.5
# The diagonal, or the trace, of a user's inner matrix is rounding error up to this share of the
# matrix's largest entry.
INNER_DIAGONAL_TOLERANCE = 1e-9
# Kernel weights may exceed one by this much, which is rounding error.
KERNEL_EXCESS = 1e-8
# A spectral radius up to this share of the weights' scale is rounding error, and no divisor.
ZERO_RADIUS = 1e-12
# Keys of a dict of weights such as 1, 2, 3 may well number the matrices. Keys that are no dates
# are refused as periods only in a panel of at least this many periods, and else earn a warning.
FEWEST_PERIODS_FOR_UNDATED_KEYS = 4

# Distances given as weights

# Fewer units, or fewer distinct entries, show any pattern by chance.
FEWEST_UNITS_FOR_DISTANCES = 10
FEWEST_DISTINCT_DISTANCES = 6
# A matrix with this share of all possible links is a full table; units may share a place.
FULL_TABLE_SHARE = 0.9
# In a full table of distances, a unit's row has a rank correlation above the first with that of
# its nearest unit, and below the second with those of the furthest. Weights have it the other way
# round, and all rows of flows are alike.
NEAR_ROWS_CORRELATION = 0.6
FAR_ROWS_CORRELATION = 0.0
# Among neighbours, distances are symmetric and obey the triangle inequality up to this share,
# which allows for rounding. That counts as evidence from this many triangles on.
TRIANGLE_TOLERANCE = 0.02
FEWEST_TRIANGLES = 15
# The longest side over the sum of the other two: 0.5 for equal weights, about 0.85 for distances.
MEDIAN_FLATNESS = 0.7

# Row-standardised weights that were rounded afterwards

# The worst row sum misses one by more than this; a smaller error does no harm.
ROUNDED_SMALLEST_ERROR = 1e-5
# The worst row sum misses one by less than this, and the median row sum by less than the next.
# Weights that miss by more were probably never standardised.
ROUNDED_LARGEST_ERROR = 0.15
ROUNDED_MEDIAN_ERROR = 0.035
# Rows that all come this near to one were standardised, however many decimals the weights have.
# That covers weights kept to three significant digits, and no other scaling comes so near.
ROUNDED_CERTAIN_ERROR = 0.005
# Every weight has at most this many decimals, up to the relative error of single precision.
ROUNDED_DECIMALS = 5
SINGLE_PRECISION_ERROR = 2e-7

# Text that is numbers

# Text is refused if at least this share of its distinct entries are numbers.
NUMERIC_SHARE = 0.5
# Numbers with a flag, such as "12.3 p", are measurements if there are more distinct ones than
# this. A decimal mark or a space before the flag leaves little doubt, so a few are enough.
MOST_FLAGGED_DECIMALS = 5
# Entries such as "1a", "2b" and "3rd" are often real categories, so it takes many more of those.
MOST_FLAGGED_CODES = 40
# The user has declared a pandas categorical to be one. It is refused only if it holds
# measurements, of which more than this many do not read as plain numbers.
MOST_FLAGGED_IN_CATEGORICAL = 5

# The order of the rows

# Unlabelled rows look sorted by unit if the steps within runs of T rows are this many times
# smaller than both the jumps between the runs and the steps between rows that are N apart.
SORTED_BY_UNIT_RATIO = 2.5
# That comparison needs this many jumps, and this many steps of each kind; fewer may pass by chance.
FEWEST_JUMPS = 5
FEWEST_STEPS = 15
# An approximate z value of Moran's I above this shows that neighbours are alike in one reading of
# the rows. Chance seldom exceeds it.
CLUSTERED_Z = 2.5
# Ids with a name of their own are probably meant as ids. They earn a warning only if reading the
# rows by position gives a z value this many times as large.
NAMED_IDS_Z_RATIO = 2

# SLX terms

# A spatial lag is a multiple of its variable if what is left after the best multiple is within
# this share of the lag's largest value. It allows for row sums that miss one in the fifth decimal.
SLX_REPEAT_TOLERANCE = 2e-5
# If the variable differs between units, what is left must also be within this share of the lag's
# range, so that a large level does not hide real differences between neighbours.
SLX_REPEAT_RANGE_TOLERANCE = 1e-6

# Marginal impacts

# Two slopes that come from differences are the same if they agree to this share of the largest.
# The differences themselves are good to about eight digits.
SAME_SLOPE = 1e-7

# Preparing data and weights

# The share of their weights that the units of a balanced panel may lose with no warning. The
# spatial coefficients are biased towards zero by nearly that share.
HARMLESS_LOST_WEIGHT = 0.05
# Coordinates beyond these cannot be degrees. Longitude may be counted from 0 to 360.
LARGEST_LATITUDE = 90
LARGEST_LONGITUDE = 360
# Half the way round the Earth. Coordinates beyond this are no kilometres, so they are metres.
LARGEST_KM_COORDINATE = 20_000
# Where a projection's scale is off by more than this share, as Mercator's is in most countries,
# distances are taken on the globe.
MAP_SCALE_ERROR = 0.05
# Made-up coordinates tend to start near the origin. Unnamed ones look like degrees only if all of
# them lie further from it than this, along one axis.
NEAR_ORIGIN = 25
# A decay is too steep to mean anything if the typical unit's nearest neighbour has this share of
# its row. exp(−d) does that with d in km.
NEAREST_ONLY_SHARE = 0.999
# A cut-off this many times the largest distance was probably given in metres.
IDLE_CUTOFF = 10
# Weights that differ by less than this share between a usual decay and none do not depend on it.
SAME_DECAY = 1e-8

# Weights with more links than this were not typed, so they are not searched for misspelt ids.
MOST_TYPED_LINKS = 200_000
