# From the repository's root: docker build -f services/Dockerfile -t pasa:0.1.0 .
FROM python:3.12.12-slim-bookworm AS build
WORKDIR /src
COPY LICENSE README.md hatch_build.py pyproject.toml ./
COPY pasa_core pasa_core
COPY services/pasa_services services/pasa_services
# The flights' package brings pandas, which PASA never imports.
RUN python -m venv /opt/pasa \
    && /opt/pasa/bin/pip install --no-cache-dir ".[demo,msk,registry]" \
    && /opt/pasa/bin/pip uninstall --yes pandas pip

FROM python:3.12.12-slim-bookworm
RUN useradd --no-log-init --uid 10001 --user-group pasa
COPY --from=build /opt/pasa /opt/pasa
ENV PATH=/opt/pasa/bin:$PATH PYTHONUNBUFFERED=1
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENTRYPOINT ["pasa"]
CMD ["--help"]
