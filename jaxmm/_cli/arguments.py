"""The commands and their options. Nothing heavy is imported, so --help is instant."""

import argparse
import functools
import re
from typing import Any, NoReturn

from .._io.hertz import radians_per_second

_EXAMPLES = {
    "": """jaxmm demo
jaxmm info plant.mat
jaxmm reduce plant.mat --order 20 --save model.npz --plot bode.png
jaxmm reduce bench.csv --inputs force --outputs position --order 4
jaxmm sweep plant.mat --order 20 --sets 100000 --table errors.csv""",
    "demo": "jaxmm demo --plot demo.png",
    "info": "jaxmm info plant.mat\njaxmm info scope.csv --json",
    "reduce": """jaxmm reduce plant.mat --order 20 --save model.npz --plot bode.png
jaxmm reduce plant.mat --tol 0.01 --inputs 1 --outputs 2,3
jaxmm reduce plant.mat --order 10 --focus 1Hz,5Hz --match 0
jaxmm reduce plant.mat --tol 0.05 --norm peak --equalize
jaxmm reduce plant.mat --order 20 --method two-sided --noise 40
jaxmm reduce bench.csv --inputs force --outputs position --plot fit.png
jaxmm reduce heater.csv --order 1 --delay
jaxmm reduce transient.txt --step-height 2.5 --order 4
jaxmm reduce filter.s2p --passive --save filter.cir
jaxmm reduce plant.fmu --run --dt 0.01 --inputs valve --outputs level --order 4
jaxmm reduce tanks.csv --inputs pump --outputs level --order 2 --nonlinear
jaxmm reduce plant.fmu --run --dt 0.01 --order 4 --nonlinear \\
    --input-range -1,1 --band 0,2Hz""",
    "sweep": """jaxmm sweep plant.mat --order 20 --sets 1000000 --table errors.csv
jaxmm sweep plant.mat --order 20 --sets 2000 --guided --method two-sided
jaxmm sweep plant.mat --points sets.npz --save best.npz""",
    "signal": """jaxmm signal play.csv --direct 2,11 --swapped 5,20 --dt 0.01 \\
    --settle 30 --save points.npz
jaxmm reduce recorded.csv --points points.npz""",
}
_EXIT = """
exit status: 0 for a good model, 1 if no model meets the request, 2 for bad input"""
# The rad/s in each unit of frequency. "mhz" could be milli or mega, so it is refused.
_UNITS = {"": 1.0, "rad/s": 1.0} | {
    unit: radians_per_second(prefix=unit[:-2])
    for unit in ("Hz", "hz", "mHz", "kHz", "khz", "MHz", "GHz")
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # argparse would take a list that starts with a negative number for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxmm: error: {message}. See `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, *_: object, **__: object
    ) -> None:
        from importlib.metadata import version

        print(f"jaxmm {version('jaxmm')}")
        parser.exit()


def _described(name: str, description: str) -> dict[str, Any]:
    examples = "".join(f"  {line}\n" for line in _EXAMPLES[name].splitlines())
    return dict(
        description=description,
        epilog=f"examples:\n{examples}{_EXIT}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _add_file(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="matrices (.mat, .npz, Matrix Market) or samples")
    add("--inputs", metavar="LIST", help="inputs or columns: numbers from 1, or names")
    add("--outputs", metavar="LIST", help="the same for the outputs, or a second table")
    step = "time step in s of a table, a discrete plant (0: continuous) or an FMU"
    add("--dt", metavar="T", type=float, help=step)
    add("--collocated", action="store_true", help="take C as the transpose of B")
    form = (
        "what a table of frequency samples holds, such as Hz,re,im or kHz,dB,deg; a "
        "last word coherence, variance, std or weight gives weights"
    )
    add("--form", metavar="LIST", help=form)
    height = "for a step response with no input column: how far the input stepped"
    add("--step-height", metavar="H", type=float, help=height)


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    method = (
        "for matrices: use them (the default), record one transient, or run the "
        "paper's two experiments"
    )
    hold = "for samples: the input is held between them (the default), or smooth"
    add("--method", choices=("exact", "experiment", "two-sided"), help=method)
    add(
        "--discrete",
        action="store_true",
        help="for samples or an FMU: a discrete model",
    )
    add("--hold", choices=("zero", "linear"), help=hold)
    repair = "for a record: take out no outliers and no drift"
    add("--no-repair", action="store_true", help=repair)
    level = "the inputs before a record's first sample, or at an FMU's operating point"
    add("--u0", metavar="LIST", type=_numbers, help=level)
    add("--run", action="store_true", help="run FILE, an FMU, with samples --dt apart")
    add("--timeout", metavar="T", type=float, help="the seconds that one run may take")
    add("--rtol", metavar="E", type=float, help="the tolerance of the FMU's solver")
    add("--seed", metavar="N", type=int, default=0, help="the random seed (default 0)")
    add("--distributed", action="store_true", help="join the job's other processes")


def _add_objective(parser: argparse.ArgumentParser, match: bool) -> None:
    text = "Frequencies are in rad/s, unless they carry Hz, kHz, MHz or GHz."
    add = parser.add_argument_group("what error matters", text).add_argument
    norm = "the mean square over frequency (the default), or the worst frequency"
    focus = "the band that counts; repeat the option for several"
    add("--norm", choices=("h2", "peak"), default="h2", help=norm)
    add("--focus", metavar="LOW,HIGH", type=_band, action="append", help=focus)
    for side in ("input", "output"):
        add(
            f"--{side}-weight", metavar="FILE", help=f"a system that weighs the {side}s"
        )
    add("--relative", action="store_true", help="divide by the gain at each frequency")
    add("--equalize", action="store_true", help="let all channels count alike")
    if match:
        exact = "frequencies at which to be exact; 0 is the steady state"
        add("--match", metavar="LIST", type=_frequencies, action="extend", help=exact)


def _add_experiment(parser: argparse.ArgumentParser) -> None:
    text = "Times are in s. Those left out come from --time, or the plant's outputs."
    add = parser.add_argument_group("with --method two-sided", text).add_argument
    impulse = "the length of the impulse experiment; also with --method experiment"
    noise = "a signal-to-noise ratio, drawn by --seed; also with --method experiment"
    estimators = "loewner", "joint", "least_squares", "inverse"
    add("--impulse-time", metavar="T", type=float, help=impulse)
    add("--time", metavar="T", type=float, help="the length of the two-sided one")
    add("--snapshot-dt", metavar="T", type=float, help="the time between snapshots")
    add("--window", metavar="N", type=int, help="how many snapshots enter an estimate")
    add("--estimator", choices=estimators, help="least_squares is the paper's")
    add("--noise", metavar="DB", type=float, help=noise)


def _add_job(parser: argparse.ArgumentParser) -> None:
    text = "Under mpirun or srun, the address is enough."
    add = parser.add_argument_group("for --distributed", text).add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--processes", metavar="N", type=int, help="how many processes the job has")
    add("--rank", metavar="K", type=int, help="which of them this is, from 0")


def _add_outputs(parser: argparse.ArgumentParser, model: str, figure: str) -> None:
    add = parser.add_argument
    add("--save", metavar="FILE", help=f"write {model} to .npz, .mat or .cir")
    add("--plot", metavar="FILE", help=f"draw {figure} (.png, .pdf, .svg)")
    add("--hertz", action="store_true", help="draw frequencies in Hz, not rad/s")


def _add_reduce(parser: argparse.ArgumentParser) -> None:
    _add_file(parser)
    add, size = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    size("--order", metavar="R", type=int, help="the number of states of the model")
    size("--tol", metavar="E", type=float, help="find the least order with this error")
    size("--points", metavar="FILE", help="interpolate at these points, with no search")
    add("--on-axis", action="store_true", help="keep the points on the axis")
    add("--delay", action="store_true", help="find a dead time, and keep it apart")
    _add_method(parser)
    _add_outputs(parser, "the model", "the model against the plant")
    add = parser.add_argument_group("for circuits and frequency samples").add_argument
    kinds = "scattering", "impedance", "admittance"
    add("--passive", action="store_true", help="make the model passive, and prove it")
    add("--kind", choices=kinds, help="what the ports are, if the file does not say")
    add("--reciprocal", action="store_true", help="make the model symmetric")
    ceiling = "the most gain at any frequency, as a multiple of the data's; inf for any"
    add("--max-gain", metavar="G", type=float, help=ceiling)
    _add_nonlinear(parser)


def _add_nonlinear(parser: argparse.ArgumentParser) -> None:
    text = "An FMU needs the range and the band; a record shows its own."
    add = parser.add_argument_group("for a nonlinear model", text).add_argument
    nonlinear = "fit a nonlinear model of --order states to a record or an FMU"
    levels = "the least and the greatest input; once for all inputs, or once for each"
    band = "the frequencies of the inputs, in rad/s unless they carry Hz"
    add("--nonlinear", action="store_true", help=nonlinear)
    add("--input-range", metavar="LOW,HIGH", type=_range, action="append", help=levels)
    add("--band", metavar="LOW,HIGH", type=_band, help=band)


def _add_sweep(parser: argparse.ArgumentParser) -> None:
    _add_file(parser)
    add = parser.add_argument
    add("--order", metavar="R", type=int, help="the number of states of each model")
    add("--sets", metavar="N", type=int, help="how many sets to draw")
    add("--band", metavar="LOW,HIGH", type=_frequencies, help="where to draw, in rad/s")
    add("--points", metavar="FILE", help="your own sets, instead of random ones")
    add("--table", metavar="FILE", help="write each error to CSV; resumes if it exists")
    _add_method(parser)
    _add_outputs(parser, "the best model", "the best sets' points and all errors")
    add("--guided", action="store_true", help="draw where the plant responds")


def _add_signal(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the CSV file to write: time and input")
    for side in ("direct", "swapped"):
        text = f"the {side} frequencies in rad/s"
        add(f"--{side}", metavar="LIST", type=_frequencies, help=text)
    designed = "in their place, the points and amplitudes that reduce --save wrote"
    add("--points", metavar="FILE", help=designed)
    add("--dt", metavar="T", type=float, required=True, help="the time step in s")
    add("--settle", metavar="T", type=float, required=True, help="settling time in s")
    add("--amplitude", metavar="A", type=float, default=1.0, help="peak (default 1)")
    add("--save", metavar="FILE", help="write the points to .npz, for reduce --points")


def _frequencies(text: str) -> list[float]:
    """The frequencies in a list, in rad/s whatever their units."""
    found = []
    for part in text.split(","):
        number, unit = re.fullmatch(r"(?si)(.*?)\s*([kmg]?hz|rad/s|)\s*", part).groups()  # pyright: ignore[reportOptionalMemberAccess]
        try:
            found.append(float(number) * _UNITS[unit])
        except (ValueError, KeyError):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a list of numbers with commas between them, each in "
                "rad/s or with Hz, kHz, MHz or GHz"
            ) from None
    return found


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of numbers with commas between them"
        ) from None


def _band(text: str) -> list[float]:
    if len(edges := _frequencies(text)) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not two frequencies, LOW,HIGH")
    return edges


def _range(text: str) -> list[float]:
    if len(ends := _numbers(text)) != 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not two numbers, LOW,HIGH")
    return ends


def flags_given(arguments: argparse.Namespace) -> list[str]:
    """The options of a command that differ from their defaults."""
    defaults = vars(make_parser().parse_args([arguments.command, "FILE"]))
    changed = (name for name, x in vars(arguments).items() if x != defaults[name])
    return ["--" + name.replace("_", "-") for name in changed if name != "file"]


def make_parser() -> argparse.ArgumentParser:
    """The parser of the `jaxmm` command."""
    summary = "Reduce a dynamical system to a small model by moment matching."
    parser = _Parser(prog="jaxmm", **_described("", summary))
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    add_demo = functools.partial(_add_outputs, model="the model", figure="a Bode plot")
    for name, purpose, add_options in (
        ("demo", "reduce a building from simulated data alone", add_demo),
        ("info", "show what is understood of a file", _add_file),
        ("reduce", "find the best small model of a plant or a record", _add_reduce),
        ("sweep", "score many sets of interpolation points", _add_sweep),
        ("signal", "write the input to play on a test bench", _add_signal),
    ):
        text = _described(name, purpose.capitalize() + ".")
        command = commands.add_parser(name, help=purpose, **text)
        add_options(command)
        command.add_argument("--json", action="store_true", help="print a JSON object")
        if name in ("info", "reduce"):
            modes = "list every mode: frequency, damping, time constant and share"
            command.add_argument("--modes", action="store_true", help=modes)
        if name in ("reduce", "sweep"):
            _add_objective(command, match=name == "reduce")
            _add_experiment(command)
            _add_job(command)
    return parser
