# Build from the root of the checkout:  docker build -f docker/Dockerfile -t stwave .
# With --build-arg BASE=<a Debian or Ubuntu image that has DOLFINx>, that DOLFINx is used.
ARG BASE=debian:trixie-slim

FROM ${BASE} AS system
# "apt" takes Debian's DOLFINx, as on ARM, also where there is a wheel.
ARG DOLFINX=auto
USER root
COPY docker/system_packages.sh /tmp/
# Further Debian packages, such as python3-dolfinx-mpc.
ARG PACKAGES=""
RUN sh /tmp/system_packages.sh "${DOLFINX}" "${PACKAGES}" && rm /tmp/system_packages.sh

FROM system
ARG EXTRAS=demos
COPY pyproject.toml constraints.txt README.md /opt/stwave/
COPY scripts/install.sh /opt/stwave/scripts/
COPY stwave_dolfinx /opt/stwave/stwave_dolfinx
COPY demos /opt/stwave/demos
RUN EXTRAS="${EXTRAS}" PIP_NO_CACHE_DIR=1 /opt/stwave/scripts/install.sh \
    && chmod -R a+rX /opt/stwave \
    && useradd --no-create-home --home-dir /tmp wave \
    && install -d -o wave /results

# Caches go to /tmp, so that `docker run --user` works with any user.
ENV PATH=/opt/stwave/.venv/bin:${PATH} HOME=/tmp
USER wave
WORKDIR /results
ENTRYPOINT []
CMD ["python", "/opt/stwave/demos/demo_paper_tables.py"]
