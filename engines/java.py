"""Jars from a pom file, and the command that runs a class from them."""

from pathlib import Path

from engines.cache import Installation

_COPY_DEPENDENCIES = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"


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


def java_command(jars: Path, main_class: str, *, heap_megabytes: int, scratch: Path) -> list[str]:
    """A JVM tuned to start fast and share a small machine."""
    return [
        "java",
        f"-Xmx{heap_megabytes}m",
        "-XX:+UseSerialGC",
        "-XX:TieredStopAtLevel=1",
        f"-Djava.io.tmpdir={scratch}",
        "-Djava.net.preferIPv4Stack=true",
        "-Dorg.slf4j.simpleLogger.showDateTime=true",
        # Flink's serializers reach into these by reflection.
        "--add-opens=java.base/java.lang=ALL-UNNAMED",
        "--add-opens=java.base/java.util=ALL-UNNAMED",
        "-classpath",
        str(jars / "*"),
        main_class,
    ]
