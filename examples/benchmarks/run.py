"""Regenerate the docs' tables and figures: all parts, or those named. Run nothing beside it."""

import sys

import accuracy
import any_day
import beyond
import costs
import desk
import end_to_end
import feedback
import figures
import forward
import hedges
import heston_pde
import later_values
import paper
import portfolios
import quotes
import race
import random_sheets
import references
import scale
import sensitivities
import speed
import stopping
import term_sheets
import to_tolerance
import unaided
import with_memory

PARTS = {
    "accuracy": accuracy.prices_and_hedges,
    "published": to_tolerance.published_problems,
    "coverage": to_tolerance.coverage,
    "sheets-price": random_sheets.of_price,
    "sheets-solve": random_sheets.of_solve,
    "sheets-sensitivities": sensitivities.coverage,
    "sensitivity-speed": sensitivities.speed,
    "memory-bounds": random_sheets.with_memory,
    "memory-values": with_memory.values,
    "memory-orders": with_memory.orders,
    "value-score": with_memory.scorer,
    "hedger-memory": with_memory.hedger,
    "portfolio-risk": portfolios.todays_risk,
    "portfolio-exposure": portfolios.exposure,
    "quotes": quotes.main,
    "signatures": unaided.main,
    "stopping": stopping.main,
    "heston-pde": heston_pde.main,
    "references": references.main,
    "any-day": any_day.main,
    "later-values": later_values.main,
    "later-exercise": later_values.at_any_time,
    "fast-z": hedges.where_z_moves_fast,
    "z0-coverage": hedges.coverage,
    "exercise": beyond.early_exercise,
    "dimensions": scale.hundred_dimensions,
    "early-ends": desk.early_ends,
    "term-sheets": term_sheets.prices,
    "mid-life": term_sheets.mid_life,
    "memory": term_sheets.memory,
    "surface": desk.ranges,
    "calibration": desk.calibration,
    "exposure": desk.exposure,
    "jumps": forward.jumps,
    "coupling": forward.coupling,
    "costs": costs.main,
    "second-order": feedback.second_order,
    "mean-field": feedback.mean_field,
    "book": beyond.book,
    "rough": beyond.rough,
    "sp500": beyond.sp500,
    "paper-tables": paper.tables,
    "paper-lookback": paper.lookback_study,
    "signature-picture": figures.signature,
    "back-ends": speed.back_ends,
    "stages": speed.stages,
    "end-to-end": end_to_end.main,
    "race": race.main,
    "scale": scale.memory,
    "growth": scale.growth,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"No part {', '.join(sorted(unknown))}. The parts are: {', '.join(PARTS)}.")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
