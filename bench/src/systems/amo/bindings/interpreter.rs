//! Python inside this process, so that the harness's loop, clock and checks serve it too.

use std::ffi::{CString, c_char, c_int, c_void};
use std::process::Command;
use std::ptr::null;

use amo_bench_kit::Take;
use anyhow::{Context, Result, ensure};
use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_NOW};

use super::installed;

type Object = *mut c_void;

/// Prints where an interpreter has its library, its home and its modules.
const PRINT_PATHS: &str = "import json, sys, sysconfig; v = sysconfig.get_config_var
print(json.dumps([v('LIBDIR') + '/' + v('INSTSONAME'), sys.base_prefix, ':'.join(sys.path[1:])]))";

functions! {
    /// The interpreter, which belongs to the thread that started it.
    Python {
        Py_InitializeEx: fn(c_int),
        PyRun_SimpleStringFlags: fn(*const c_char, *const c_void) -> c_int,
        PyImport_AddModule: fn(*const c_char) -> Object,
        PyObject_GetAttrString: fn(Object, *const c_char) -> Object,
        PyObject_CallObject: fn(Object, Object) -> Object,
        PyTuple_New: fn(isize) -> Object,
        PyTuple_SetItem: fn(Object, isize, Object) -> c_int,
        PyBytes_FromStringAndSize: fn(*const u8, usize) -> Object,
        PyBytes_AsStringAndSize: fn(Object, &mut *const u8, &mut usize) -> c_int,
        Py_DecRef: fn(Object),
        PyErr_Print: fn(),
    }
}

impl Python {
    /// Starts the interpreter of the benchmark's virtual environment.
    ///
    /// # Safety
    /// The process has one thread.
    pub(super) unsafe fn start() -> Result<Self> {
        let output =
            Command::new(installed("python/bin/python")?).args(["-c", PRINT_PATHS]).output()?;
        let [library, home, path]: [String; 3] = serde_json::from_slice(&output.stdout)?;
        // SAFETY: no other thread reads the environment, and the library is Python's.
        unsafe {
            std::env::set_var("PYTHONHOME", home);
            std::env::set_var("PYTHONPATH", path);
            let library =
                Library::open(Some(&library), RTLD_NOW | RTLD_GLOBAL).with_context(|| {
                    format!("cannot load {library}; install Python's shared library")
                })?;
            let python = Self::find(library)?;
            (python.Py_InitializeEx)(0);
            Ok(python)
        }
    }

    pub(super) fn run(&self, code: &str) -> Result<()> {
        let code = CString::new(code)?;
        // SAFETY: this thread has the GIL, and gives a string.
        let status = unsafe { (self.PyRun_SimpleStringFlags)(code.as_ptr(), null()) };
        ensure!(status == 0, "Python has raised an exception");
        Ok(())
    }

    /// Looks up a Python function from bytes to bytes, which earlier code has defined under `name`.
    pub(super) fn function(
        self,
        name: &str,
    ) -> Result<impl Fn(&[u8], Take<'_>) -> Result<()> + use<>> {
        let name = CString::new(name)?;
        // SAFETY: this thread has the GIL, and gives strings and the main module.
        let function = unsafe {
            let main = (self.PyImport_AddModule)(c"__main__".as_ptr());
            (self.PyObject_GetAttrString)(main, name.as_ptr())
        };
        ensure!(!function.is_null(), "Python has no {name:?}");
        // SAFETY: the closure cannot leave this thread, and reads the result while it holds it.
        Ok(move |argument: &[u8], take: Take<'_>| unsafe {
            let (arguments, mut data, mut len) = ((self.PyTuple_New)(1), null(), 0);
            let argument = (self.PyBytes_FromStringAndSize)(argument.as_ptr(), argument.len());
            ensure!(!arguments.is_null() && !argument.is_null(), "Python has no memory");
            (self.PyTuple_SetItem)(arguments, 0, argument);
            let result = (self.PyObject_CallObject)(function, arguments);
            if result.is_null() || (self.PyBytes_AsStringAndSize)(result, &mut data, &mut len) != 0
            {
                (self.PyErr_Print)();
                anyhow::bail!("Python has raised an exception");
            }
            take(std::slice::from_raw_parts(data, len));
            (self.Py_DecRef)(result);
            (self.Py_DecRef)(arguments);
            Ok(())
        })
    }
}
