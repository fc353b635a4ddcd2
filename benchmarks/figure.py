from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    form: str = ".3g"
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool | None:
        if self.at_most is not None:
            return bool(self.value <= self.at_most)
        return None if self.at_least is None else bool(self.value >= self.at_least)

    def __str__(self) -> str:
        line = f"  {self.name:<72} {self.value:>8{self.form}}"
        if self.met is None:
            return line
        sign, target = ("<=", self.at_most) if self.at_least is None else (">=", self.at_least)
        return f"{line}   target {sign} {target:{self.form}}: {'met' if self.met else 'MISSED'}"
