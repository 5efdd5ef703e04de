/* The compiled part of a query. */
#include "vectors.h"

#include "bounds.h"
#include "cholesky.h"
#include "general.h"
