import compileall
import sys

from benchmarks import abuse, answer, applying, busy, commands, idle, reaction, scale, soak, wear

BENCHMARKS = {
    "modbus": scale.measure_modbus,
    "simulated": scale.measure_simulated,
    "idle": idle.measure,
    "answer": answer.measure,
    "reaction": reaction.measure,
    "crash": reaction.measure_crash,
    "abuse": abuse.measure,
    "busy": busy.measure,
    "commands": commands.measure,
    "applying": applying.measure,
    "wear": wear.measure,
    "soak": soak.measure,
    "steady": soak.measure_steady,
}

names = sys.argv[1:] or list(BENCHMARKS)[:-2]
if unknown := set(names) - BENCHMARKS.keys():
    sys.exit(f"unknown benchmark {min(unknown)}. Choose from: {', '.join(BENCHMARKS)}")
for package in ("pointsman", "supervisor", "actors", "transport"):
    compileall.compile_dir(package, quiet=1)  # as an installation does
for name in names:
    for line in BENCHMARKS[name]():
        sys.stdout.write(f"{name}: {line}\n")
        sys.stdout.flush()
