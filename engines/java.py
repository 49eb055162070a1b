"""Jars from a pom file, and the command that runs a class from them."""

from collections.abc import Mapping
from pathlib import Path

from engines.cache import Installation

_COPY_DEPENDENCIES = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
# Flink and Spark reach into these packages by reflection.
_OPENED = ("java.lang", "java.lang.invoke", "java.net", "java.nio", "java.util", "sun.nio.ch")


def maven_jars(name: str) -> Installation:
    """The dependencies of `poms/<name>.xml`."""
    pom = Path(__file__).resolve().parent / "poms" / f"{name}.xml"
    return Installation(
        name,
        recipe=pom.read_text(),
        command=lambda folder: [
            *["mvn", "--batch-mode", "--quiet", "--file", str(pom), _COPY_DEPENDENCIES],
            *["-DincludeScope=runtime", f"-DoutputDirectory={folder}"],
        ],
    )


def java_command(
    jars: Path,
    main_class: str,
    *,
    heap_megabytes: int,
    scratch: Path,
    settings: Mapping[str, str] | None = None,
) -> list[str]:
    """The JVM starts fast and shares a small machine. `settings` become its system properties."""
    return [
        "java",
        f"-Xmx{heap_megabytes}m",
        "-XX:+UseSerialGC",
        "-XX:TieredStopAtLevel=1",
        f"-Djava.io.tmpdir={scratch}",
        "-Djava.net.preferIPv4Stack=true",
        "-Dorg.slf4j.simpleLogger.showDateTime=true",
        *(f"-D{name}={value}" for name, value in (settings or {}).items()),
        *(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENED),
        "-classpath",
        str(jars / "*"),
        main_class,
    ]
