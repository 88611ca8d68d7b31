# One image for the coordinator and the agents. The base needs Python 3.11 or later, with venv.
ARG BASE_IMAGE=python:3.11-slim

# The C kernel needs a compiler, which stays in this stage. A base with neither one nor apt-get runs on NumPy.
FROM ${BASE_IMAGE} AS build
RUN if ! command -v cc && command -v apt-get; then \
        apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev; \
    fi
ENV PATH=/opt/vhetnet/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

# The dependencies have a layer of their own, which a change to the code leaves as it is.
COPY pyproject.toml constraints.txt /src/
RUN python3 -m venv /opt/vhetnet \
 && python3 -c "import tomllib; t = tomllib.load(open('/src/pyproject.toml', 'rb')); \
print(*t['build-system']['requires'], *t['project']['dependencies'], sep='\n')" > /src/requirements.txt \
 && pip install --prefer-binary -r /src/requirements.txt -c /src/constraints.txt

COPY . /src/
RUN pip install --no-deps --no-build-isolation /src && vhetnet --version

FROM ${BASE_IMAGE}
ENV PATH=/opt/vhetnet/bin:$PATH PYTHONUNBUFFERED=1
COPY --from=build /opt/vhetnet /opt/vhetnet
COPY deploy/entrypoint.py deploy/agent_health.py /src/deploy/

# The entrypoint gives up root before it starts vhetnet. As process 1, Python heeds SIGINT at any time.
WORKDIR /work
STOPSIGNAL SIGINT
ENTRYPOINT ["python3", "-I", "/src/deploy/entrypoint.py"]
