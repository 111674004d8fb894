"""The CPU back end: prints instruction lists as vector code, with one member in each SIMD lane."""
