@echo off
rem Runs cmutool from this checkout.
setlocal
call "%~dp0venv.cmd" ""
if errorlevel 1 exit /b 2
"%bin%\python.exe" -m cmutool %*
exit /b %errorlevel%
