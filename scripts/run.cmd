@echo off
rem Runs cmutool from this checkout.
setlocal
call "%~dp0venv.cmd" ""
if not "%errorlevel%"=="0" exit /b 2
"%bin%\python.exe" -m cmutool %*
exit /b %errorlevel%
