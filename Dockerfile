# docker build -t dolfinx_rb .
# mkdir -p results
# docker run --rm --shm-size=1g --user "$(id -u)" -v "$PWD/results:/opt/dolfinx_rb/results" dolfinx_rb
ARG BASE=debian:13-slim
FROM ${BASE}

COPY .ci/system-packages /tmp/
RUN sh /tmp/system-packages python3 python3-venv python3-dev ca-certificates \
    && rm -rf /var/lib/apt/lists/* /tmp/system-packages \
    && useradd --create-home --uid 1000 rb \
    && install -d -o rb -g rb /opt/dolfinx_rb

COPY --chown=rb:rb . /opt/dolfinx_rb
WORKDIR /opt/dolfinx_rb
USER rb
# constraints.txt pins every Python package. The real build is there for `make test`.
RUN export PIP_NO_CACHE_DIR=1 && make setup && make setup SCALAR=real && mkdir -m 777 results

# The caches go to /tmp, so that the image runs under any user id.
ENV PATH=/opt/dolfinx_rb/.venv/bin:$PATH \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/matplotlib
CMD ["mpirun", "-n", "2", "python", "demos/demo_thermal.py"]
