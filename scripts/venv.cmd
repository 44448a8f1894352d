@echo off
rem Called by the other scripts: `venv.cmd EXTRAS` brings .venv-windows up to date with pyproject.toml.
rem It is not .venv, so that WSL can use the same checkout.
for %%I in ("%~dp0..") do set "root=%%~fI"
set "venv=%root%\.venv-windows"
set "bin=%venv%\Scripts"
set "stamp=%venv%\installed%~1"
rem Without cached bytecode, every start takes several times as long.
set "PYTHONDONTWRITEBYTECODE="

set "compare=import filecmp, sys; sys.exit(not filecmp.cmp(sys.argv[1], sys.argv[2], False))"
if not exist "%stamp%" goto install
"%bin%\python.exe" -c "%compare%" "%stamp%" "%root%\pyproject.toml" 2>nul
if "%errorlevel%"=="0" exit /b 0

:install
echo Setting up .venv-windows ... 1>&2
"%bin%\python.exe" -m pip --version >nul 2>nul
if "%errorlevel%"=="0" goto packages
set "found="
if defined PYTHON call :try "%PYTHON%"
call :try py
call :try python
if not defined found goto no_python
"%found%" -m venv --clear "%venv%" 1>&2
if not "%errorlevel%"=="0" exit /b 2

:packages
"%bin%\python.exe" -m pip install --quiet --disable-pip-version-check --editable "%root%%~1" 1>&2
if not "%errorlevel%"=="0" exit /b 2
copy /y "%root%\pyproject.toml" "%stamp%" >nul
exit /b 0

:try
if defined found exit /b 0
"%~1" -c "import sys; sys.exit(min(sys.version_info[:2], (3, 11)) != (3, 11))" >nul 2>nul
if "%errorlevel%"=="0" set "found=%~1"
exit /b 0

:no_python
echo cmutool needs Python 3.11 or later. Install it, or name it in the PYTHON variable. 1>&2
exit /b 2
