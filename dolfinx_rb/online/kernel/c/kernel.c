/* The compiled part of a query. Each part builds on those above it. */
#include "vectors.h"

#include "bounds.h"
#include "cholesky.h"
#include "residual.h"

#include "strips.h"
#include "assembly.h"
#include "lu.h"
#include "refinement.h"
#include "general.h"

#include "panels.h"
#include "triangular.h"
#include "arnoldi.h"
#include "trajectories.h"
