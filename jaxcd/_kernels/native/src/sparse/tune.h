#pragma once
#include <cstdio>
#include <cstdlib>
#ifdef BENCH
#define TUNE(name, value) ([] { static const double v = getenv(#name) ? atof(getenv(#name)) : (value); return v; }())
#define LOG(...) do { if (TUNE(V,0)) printf(__VA_ARGS__); } while (0)
extern long g_count[8];
#define COUNT(i) ++g_count[i]
#else
#define TUNE(name, value) (1.0 * (value))
#define LOG(...) (void)0
#define COUNT(i)
#endif
