@echo off
rem Runs every check. Arguments go to pytest. Tests that need a pty are skipped.
setlocal
call "%~dp0venv.cmd" "[dev]"
if not "%errorlevel%"=="0" exit /b 2
cd /d "%root%"
"%bin%\ruff.exe" check .
if not "%errorlevel%"=="0" exit /b 1
"%bin%\ruff.exe" format --check .
if not "%errorlevel%"=="0" exit /b 1
"%bin%\lint-imports.exe" --no-logo
if not "%errorlevel%"=="0" exit /b 1
rem The types are checked for one system, as in CI.
"%bin%\mypy.exe" --platform linux
if not "%errorlevel%"=="0" exit /b 1
"%bin%\python.exe" -m pytest -q -n 4 --dist worksteal %*
exit /b %errorlevel%
