# The entry points. The work is done in scripts/, which read these variables from the environment.
export PG_CONFIG PG DESTDIR STAGE T ARGS MINUTES

define HELP
Targets
  all          build the library (the default)
  install      build, and install into the server (honours DESTDIR)
  uninstall    remove what install put there
  demo         slow queries, timed without and with the extension on throwaway servers
  test         all tests on one server version
  test-unit    the pure tests only
  test-pgrx    the pure tests, and those that run inside a backend
  test-server  the tests that drive a server
  test-part    those of them that depend on the server's version
  test-all     test on PostgreSQL 15, test-server on 18, and test-part on 16 and 17
  test-beside  the tests beside Citus, TimescaleDB, pg_hint_plan and pgaudit, as far as the server has them
  soak         the long tests (MINUTES=60 for an hour of them)
  regress      PostgreSQL's own test suites, without and with the extension
  lint         rustfmt, clippy and shellcheck
  bench        the benchmark (ARGS=--help for its options)
  tpc          workloads derived from TPC-H and TPC-DS, and pgbench, against stock (the same options)
  deb          a Debian package in dist/
  stage        a private copy of the server with the extension in it, in the folder STAGE
  clean        remove what was built

Variables
  PG_CONFIG=path  the server to use (default: pg_config on PATH)
  PG=18           the server by major version, fetched if missing
  T='words'       only the tests whose names contain one of the words
endef
export HELP

.PHONY: help all install uninstall demo test test-unit test-pgrx test-server test-part test-all test-beside soak regress lint bench tpc deb stage clean
.NOTPARALLEL:
.DEFAULT_GOAL := all

help:
	@printf '%s\n' "$$HELP"

all:
	@scripts/build.sh

install uninstall regress lint tpc deb stage:
	@scripts/$@.sh

demo bench:
	@scripts/run.sh $@

test:
	@scripts/test.sh pgrx server bench

test-unit test-pgrx test-server test-part test-all test-beside soak:
	@scripts/test.sh $(@:test-%=%)

clean:
	cargo clean
	rm -rf dist
